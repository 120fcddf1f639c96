"""How well `change` tells a clearing from the drift of a season, on the traced scenes and their autumn."""

from pathlib import Path

import numpy as np
from public_data import DATA, rms, traced
from tables import main, table

import torch_mlm

SCENES = ("orchard", "forest", "crop", "city")
UNCHANGED = 0.1  # No true fraction of an unchanged pixel moves further. Counting 256 rays moves them by about 0.03.
CLEARED = 0.3  # A pixel of the clearing has lost at least this much green.


def dates(folder):
    """Each scene's name, its two dates, and the settings that give its spectra."""
    for name in SCENES:
        before, after = (traced(f"{name}_varied", Path(folder, part)) for part in ("", "later"))
        spectra = dict(zip(before.names.tolist(), before.endmembers, strict=True))
        yield name, before, after, {"endmembers": spectra, "wavelengths": before.wavelengths}


def scores(found, truth):
    """The RMSE, the share of the unchanged pixels that are flagged, and the share of the clearing that is not."""
    unchanged, cleared = np.abs(truth).max(2) < UNCHANGED, truth[..., 0] < -CLEARED
    return rms(found.difference - truth), found.changed[unchanged].mean(), 1 - found.changed[cleared].mean()


def halved(scene, seed=0):
    """Two dates that are mixed from a scene's spectra. Half of every pixel's green gives way to soil."""
    rng = np.random.default_rng(seed)
    later = scene.abundances.copy()
    later[..., 0] /= 2
    later[..., 1] += later[..., 0]
    bounce = rng.uniform(0, 0.5, later.shape[:2])
    cubes = [np.asarray(torch_mlm.mix(scene.endmembers, cover, bounce)) for cover in (scene.abundances, later)]
    return *(cube + rng.normal(0, 0.002, cube.shape) for cube in cubes), later - scene.abundances


def with_mean(rows, formats):
    rows = list(rows)
    for name, *values in [*rows, ("mean", *np.mean([values for _, *values in rows], 0))]:
        yield name, *map(format, values, formats)


def clearings(options):
    def row(name, before, after, settings):
        found = torch_mlm.change(before.cube, after.cube, **settings)
        truth = after.abundances - before.abundances
        nets = zip(found.summary.values(), truth.mean((0, 1)), strict=True)
        held, reach = np.mean([(own["low"] <= net <= own["high"], own["high"] - own["change"]) for own, net in nets], 0)
        first, second, halving = halved(before)
        of_halving = rms(torch_mlm.change(first, second, **settings).difference - halving)
        subtracted = rms(found.after.abundances - found.before.abundances - truth)
        return name, subtracted, *scores(found, truth), of_halving, held, reach

    header = ["scene", "subtracting", "change", "unchanged flagged", "clearing missed", "green halved", "held", "±"]
    rows = (row(*case) for case in dates(options.traced))
    table("Change", header, with_mean(rows, (".3f", ".3f", ".1%", ".1%", ".3f", ".0%", ".3f")))


def seasons(options):
    """A calibration on 100 pixels of the summer, and how often its 90% intervals hold on each date."""

    def row(name, before, after, settings):
        rows, columns = np.random.default_rng(0).integers(before.cube.shape[:2], size=(100, 2)).T
        plots = before.cube[rows, columns], before.abundances[rows, columns]
        calibration = torch_mlm.calibrate(*plots, **settings)
        figures = []
        for scene in (before, after):
            result = torch_mlm.unmix(scene.cube, calibration=calibration, wavelengths=scene.wavelengths)
            low, high = np.moveaxis(result.abundances_interval, -1, 0)
            figures += [np.mean((low <= scene.abundances) & (scene.abundances <= high)), np.mean(high - low) / 2]
        return name, *figures

    header = ["scene", "held in summer", "±", "held in autumn", "±"]
    rows = (row(*case) for case in dates(options.traced))
    table("A calibration in another season", header, with_mean(rows, (".0%", ".2f") * 2))


if __name__ == "__main__":
    main(__doc__, [clearings, seasons], traced=str(DATA / "traced"))
