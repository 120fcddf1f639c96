"""A wide set of scenes for the blind search, and the tables of docs/accuracy.md that compare finders on it.

Its sources are split. Constants are chosen on `tuned_on()`, and `kept_out()` is only ever reported.
"""

from types import SimpleNamespace

import hard_scenes
import numpy as np
import public_data
from public_data import real, rms, synthetic, traced, truth
from tables import table
from traced_scenes import geometric_mean

from torch_mlm import unmix
from torch_mlm._common.geometry import angles, brightness_shares, match
from torch_mlm._common.tensors import as_tensor


def urban(count):
    scene, ending = truth("urban"), "" if count == 4 else str(count)
    parts = {name: getattr(scene, name + ending) for name in ("endmembers", "abundances")}
    return SimpleNamespace(cube=scene.cube, **parts)


def changed(scene, pixels=np.s_[:], bands=np.s_[:]):
    """A crop, a flip, or some of the bands."""
    return SimpleNamespace(
        cube=np.ascontiguousarray(scene.cube[pixels][..., bands]),
        endmembers=scene.endmembers[:, bands],
        abundances=scene.abundances[pixels],
    )


def with_wild_bands(scene, seed=0):
    """Four bands get errors as large as the signal, two of them the same errors."""
    rng, cube = np.random.default_rng(seed), scene.cube.copy()
    first = rng.integers(10, cube.shape[-1] - 30)
    errors = rms(cube) * rng.standard_normal((*cube.shape[:-1], 3))
    cube[..., [first, first + 1, first + 2, first + 20]] += errors[..., [0, 0, 1, 2]]
    return SimpleNamespace(cube=cube, endmembers=scene.endmembers, abundances=scene.abundances)


def tuned_on():
    """Functions that make the scenes, by group and name."""
    return {
        "real": {
            "Samson": lambda: real("Samson"),
            "Jasper Ridge": lambda: real("Jasper Ridge"),
            "gulfport": lambda: truth("gulfport"),
            "sand": lambda: truth("sand"),
            "hysu": lambda: truth("hysu"),
            **{f"urban, {count}": lambda count=count: urban(count) for count in (4, 5, 6)},
            "Samson, flipped, half of the bands": lambda: changed(real("Samson"), np.s_[::-1], np.s_[::2]),
            "Jasper Ridge, cropped": lambda: changed(real("Jasper Ridge"), np.s_[:60, 20:]),
        },
        "traced": {name: lambda name=name: traced(name) for name in public_data.TRACED},
        "synthetic": {
            "dc2": lambda: truth("dc2"),
            "varying": hard_scenes.varying,
            **{name: lambda name=name: synthetic(name, 2) for name in ("paper", "20 dB", "linear")},
            **{name: lambda name=name: hard_scenes.spoiled(name, 3) for name in ("correlated noise", "2% cloud")},
        },
    }


def kept_out(traced_folder=None):
    """The folder holds eight traced scenes of another seed than the shared ones'."""
    return {
        "real": {},
        "traced": {name: lambda name=name: traced(name, traced_folder) for name in public_data.TRACED if traced_folder},
        "synthetic": {"sim1": lambda: truth("sim1", 7), "varying": lambda: hard_scenes.varying(77)},
    }


def errors_of(result, scene, name=""):
    """The SAM in degrees, and the abundances' RMSE. Samson's and Jasper Ridge's references are shares of light."""
    used = getattr(result, "bands_used", np.s_[:])
    E, true_E = (as_tensor(spectra[:, used]).double() for spectra in (result.endmembers, scene.endmembers))
    order = match(E, true_E)[0]
    sam = float(angles(E[order], true_E).rad2deg().mean())
    A = as_tensor(result.abundances).double()
    if name.startswith(("Samson", "Jasper Ridge")):
        A = brightness_shares(E, A)
    if np.shape(getattr(scene, "abundances", None)) != A.shape:  # hysu's truth is a list of areas.
        return sam, np.nan
    return sam, float(np.sqrt(np.nanmean((A[..., order].numpy() - scene.abundances) ** 2)))


def finders(options):
    """The published finders go with the linear model, as in their papers."""
    rivals = {"auto": {}, **{name: {"finder": name, "linear": True} for name in ("vca", "nfindr", "sisal")}}

    def errors(name, make, seeds):
        scene = make()
        runs = [
            [errors_of(unmix(scene.cube, len(scene.endmembers), seed=seed, **rival), scene, name) for seed in seeds]
            for rival in rivals.values()
        ]
        return np.median(runs, 1)

    def cells(found):
        return [f"{sam:.2f}°, {rmse:.3f}".replace(", nan", "") for sam, rmse in found]

    def rows(bed):
        for name, make in bed["real"].items():
            yield name, *cells(errors(name, make, range(3)))
        for name in ("dc2", "sim1", "varying"):
            if name in bed["synthetic"]:
                yield name, *cells(errors(name, bed["synthetic"][name], range(1)))
        if bed["traced"]:
            found = [errors(name, make, range(1)) for name, make in bed["traced"].items()]
            yield "eight traced scenes", *cells(np.apply_along_axis(geometric_mean, 0, found))

    table("Blind: scenes that were kept out", ["scene", *rivals], rows(kept_out(options.traced)))
    table("Blind: scenes that were tuned on", ["scene", *rivals], rows(tuned_on()))


def tails(options):
    def row(fault, limit):
        seeds = range(1000, 1000 + 2 * options.seeds)
        scenes = (hard_scenes.spoiled(fault, seed) if fault else synthetic(seed=seed) for seed in seeds)
        sams = np.array([errors_of(unmix(scene.cube, 4), scene)[0] for scene in scenes])
        under = f"{(sams < limit).sum()} of {len(sams)} under {limit}°"
        return fault or "white", f"{np.median(sams):.2f}°", under, f"{sams.max():.2f}°"

    rows = map(row, (None, "stripes", "correlated noise"), (0.3, 0.5, 0.5))
    table("The paper's scene, with fresh seeds", ["noise", "median SAM", "runs", "worst"], rows)
