"""A wide set of scenes for the blind search, and the table of docs/accuracy.md that compares finders on it.

Its sources are split. Constants are chosen on `tuned_on()`, and `kept_out()` is only ever reported.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import public_data
from public_data import real, rms, traced, truth
from tables import table
from traced_scenes import geometric_mean

from torch_mlm import unmix
from torch_mlm._common.geometry import angles, brightness_shares, match
from torch_mlm._common.tensors import as_tensor


def urban(count):
    scene, ending = truth("urban"), "" if count == 4 else str(count)
    parts = {name: getattr(scene, name + ending) for name in ("endmembers", "abundances")}
    return SimpleNamespace(cube=scene.cube, **parts)


def with_wild_bands(scene, seed=0):
    """Four bands get errors as large as the signal, two of them the same errors."""
    rng, cube = np.random.default_rng(seed), scene.cube.copy()
    first = rng.integers(10, cube.shape[-1] - 30)
    errors = rms(cube) * rng.standard_normal((*cube.shape[:-1], 3))
    cube[..., [first, first + 1, first + 2, first + 20]] += errors[..., [0, 0, 1, 2]]
    return SimpleNamespace(cube=cube, endmembers=scene.endmembers, abundances=scene.abundances)


def tuned_on():
    """Functions that make the scenes, by name."""
    return {
        **{name: partial(real, name) for name in ("Samson", "Jasper Ridge")},
        **{name: partial(truth, name) for name in ("gulfport", "sand", "hysu", "dc2")},
        **{f"urban, {count}": partial(urban, count) for count in (4, 5)},
    }


def kept_out():
    return {"sim1": partial(truth, "sim1", 7)}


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

    def rows():
        for name, make in (tuned_on() | kept_out()).items():
            yield name, *cells(errors(name, make, range(1 if name in ("dc2", *kept_out()) else 3)))
        if options.traced:  # A folder of traced scenes with another seed than the shared ones'.
            found = [errors(name, partial(traced, name, options.traced), range(1)) for name in public_data.TRACED]
            yield "eight traced scenes", *cells(np.apply_along_axis(geometric_mean, 0, found))

    table("Blind, on whole scenes", ["scene", *rivals], rows())
