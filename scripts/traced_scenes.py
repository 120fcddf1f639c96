"""The tables of docs/accuracy.md on `adapt` and on shadow, which accuracy.py prints."""

import numpy as np
import public_data
from public_data import rms, synthetic, traced, truth
from tables import table

from torch_mlm import unmix

MODELS = ("linear", "scaled", "multilinear", "fan", "gbm", "ppnm", "hapke", "shadow")


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def error_with(scene, endmembers, **settings):
    wavelengths = getattr(scene, "wavelengths", None)
    result = unmix(scene.cube, endmembers=endmembers, wavelengths=wavelengths, **settings)
    return rms(result.abundances - scene.abundances)


def purest(scene):
    """Each material's mean over the pixels with over 0.95 of it, or over its purest hundredth."""
    A = scene.abundances.reshape(-1, scene.abundances.shape[-1])
    X = scene.cube.reshape(len(A), -1)
    return np.array([X[cover >= min(0.95, np.quantile(cover, 0.99))].mean(0) for cover in A.T])


def error_of_areas(hysu, **settings):
    A = unmix(hysu.cube, endmembers=hysu.endmembers, wavelengths=hysu.wavelengths, **settings).abundances
    return np.mean([abs(A[hysu.group == k].sum(0)[:5] / hysu.area[k - 1] - 1) for k in (1, 2, 3)])


def error_of_classes(city, **settings):
    result = unmix(city.cube, endmembers=city.library, classes=city.classes, wavelengths=city.wavelengths, **settings)
    order = [result.class_names.index(name) for name in city.names]
    return abs(result.class_abundances[:, order] - city.abundances).mean()


def measures():
    """By their titles, functions from the settings of a run to an error."""
    scenes = [traced(name) for name in public_data.TRACED]
    measured = {name: truth(name) for name in ("clay", "sand", "transects")} | {"RELAB": public_data.powders()}

    def with_own_spectra(scene):
        return lambda **settings: error_with(scene, scene.endmembers, **settings)

    return {
        "traced, own spectra": lambda **s: geometric_mean([error_with(one, one.endmembers, **s) for one in scenes]),
        "traced, the image's": lambda **s: geometric_mean([error_with(one, purest(one), **s) for one in scenes]),
        **{name: with_own_spectra(scene) for name, scene in measured.items()},
        "hysu": lambda **s: error_of_areas(truth("hysu"), **s),
        "berlin": lambda **s: error_of_classes(truth("berlin"), **s),
    }


def adapted(options):
    errors = measures()
    without_wavelengths = [
        "RELAB",
        *(name for name in ("sand", "transects") if not hasattr(truth(name), "wavelengths")),
    ]

    def cell(title, model):
        if model == "shadow" and title in without_wavelengths:
            return ""
        if model in ("fan", "gbm", "ppnm", "shadow") and title == "berlin":  # 74 spectra take them minutes.
            return ""
        return " → ".join(f"{errors[title](model=model, adapt=adapt):.3f}" for adapt in (False, True))

    rows = ([model, *(cell(title, model) for title in errors)] for model in options.models.split(","))
    table("Known spectra, without and with adapt", ["model", *errors], rows)

    exact = {"dc2": truth("dc2"), "the paper's scene": synthetic()}
    rows = (
        [
            name,
            *(
                f"{error_with(scene, scene.endmembers, model='multilinear', adapt=adapt):.4f}"
                for adapt in (False, True)
            ),
        ]
        for name, scene in exact.items()
    )
    table("Scenes that need no adapting", ["scene", "without", "with adapt"], rows)


def shaded(options):
    scene = truth("hysu_shadow")

    def row(model):
        results = (
            unmix(cube, endmembers=scene.endmembers, wavelengths=scene.wavelengths, model=model)
            for cube in (scene.cube, scene.clean)
        )
        return model, *(f"{abs(result.abundances.sum((0, 1))[:5] / scene.area - 1).mean():.1%}" for result in results)

    models = ("linear", "scaled", "multilinear", "shadow", "auto")
    table("hysu in shadow: the error of the areas", ["model", "shaded", "clean"], map(row, models))
