"""The errors of a run's settings on scenes with known fractions, for the tests and for docs/accuracy.md."""

import numpy as np
import public_data
from public_data import rms, traced, truth

from torch_mlm import unmix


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
    }
