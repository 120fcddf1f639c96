"""`validate`: results against measured fractions."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .comparison import compare
from .maps import open_maps
from .scores import Validation


def validate(
    result: Any, fractions: Any, *, names: Sequence[str] | Mapping[int, str] | None = None, crs: Any = None
) -> Validation:
    """Compare a result, several, or their folders with measured fractions, from 0 to 1 or in percent.

    Args:
        fractions: plots as a table (a path, a DataFrame or a dict of columns) or a vector file, with a column to each
            material or class; or an image of fractions or of classes, as a path or an array (..., k). A table needs
            row and column, x and y, or longitude and latitude.
        names: of an image's k maps or of its class codes, if it does not say. By default they are the result's.
        crs: the projection of a table's x and y, if it is not the image's.

    >>> from torch_mlm import make_scene, unmix
    >>> scene = make_scene(3, (20, 20), bands=50, max_probability=0.5)
    >>> validate(unmix(scene.cube, endmembers=scene.endmembers), scene.abundances)["endmember 1"]["r2"] > 0.99
    True
    """
    maps = open_maps(result, "validate")
    found = compare(maps, fractions, names, crs)
    measured = found.plots.names

    if found.in_regions.any():
        warnings.warn(
            f"{found.in_regions.sum():,} of the places lie in the regions that the spectra were taken from, so they "
            "flatter the map. Validate with others.",
            stacklevel=2,
        )

    intervals = {}
    for name in measured:
        bounds = found.bounds(maps, name)
        if bounds is not None and np.isfinite(bounds[found.usable]).any():
            intervals[name] = bounds[found.usable]

    notes = []
    if intervals:
        confidence = maps[0].result.record["settings"]["confidence"]
        notes.append(f"Coverage is the share of the {confidence:.0%} intervals that hold the measured fraction.")
    notes += [*maps[0].shade_notes(measured), *found.notes]
    values = found.estimated[found.usable], found.plots.fractions[found.usable]
    return Validation(measured, *values, found.outside, found.masked, intervals, notes)
