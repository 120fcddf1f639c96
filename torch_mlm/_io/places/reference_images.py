"""Plots from an image of fractions or of classes. Each pixel of the coarser image, it or the cube, is one plot."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._common.errors import InputError, flag, warn
from ..columns import key
from .cover import Cover
from .fractions import GroundFractions, Vocabulary, as_fractions, warn_of_unknown
from .grid import Grid
from .rasters import Raster, codes_of, fineness, lies_on, overlay, read_raster

_LEAST_KNOWN = 0.9  # A pixel is a plot if the reference knows this much of it. With less, its fractions are a guess.
_SAME_SIZE = 0.1  # Pixels whose sides differ by less than this share count as neither finer nor coarser.
_NO_CLASS = ("unclassified", "unlabelled", "unlabeled", "no data", "nodata", "background")
Reader = Callable[[np.ndarray], np.ndarray]  # from some of the raster's pixels to (pixels, names), NaN where unknown


def plots_from_image(
    source: Any, grids: Sequence[Grid], vocabulary: Vocabulary, names: Any
) -> tuple[GroundFractions, list[Cover]]:
    raster = read_raster(source, grids[0])
    if any(grid.shows(grids[0]) for grid in grids[1:]):
        raise InputError("An image of measured fractions is of one date, and the cubes of several. Give one date's.")
    if not all(lies_on(raster.grid, grid, grids[0]) for grid in grids):
        raise InputError(
            f"There are {len(grids)} images, and the measured fractions are on no map that says where they lie. Give "
            "a georeferenced file, or one image."
        )
    ratio = fineness(raster.grid, grids[0])
    if names is None:
        names = _stated_names(source, raster)
    legend = _legend(raster, names, vocabulary, finer=ratio > 1 + _SAME_SIZE)
    if legend:
        measured, read = _classes(raster, legend, vocabulary)
    else:
        measured, read = _fractions(raster, names, vocabulary)

    if ratio < 1 - _SAME_SIZE:
        covers = [Cover.joined(list(_overlaid(raster, grid))) for grid in grids]
        return GroundFractions(measured, read(np.arange(raster.grid.size))), covers
    values = []
    covers = []
    count = 0
    for grid in grids:
        pixels, means = _averaged(_overlaid(raster, grid), read, len(measured))
        covers.append(Cover.whole(count + np.arange(len(pixels)), pixels))
        values.append(means)
        count += len(pixels)
    return GroundFractions(measured, np.concatenate(values)), covers


def _overlaid(raster: Raster, grid: Grid) -> Iterable[Cover]:
    return (part for rows in grid.strips() for part in overlay(raster.grid, grid, rows))


def _averaged(parts: Iterable[Cover], read: Reader, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that the reference knows, and its mean (pixels, count) over each."""
    all_pixels = [np.zeros(0, np.int64)]
    all_means = [np.zeros((0, count))]
    for cover in parts:
        pixels, entry = np.unique(cover.pixel, return_inverse=True)
        means = np.full((len(pixels), count), np.nan)
        for k, values in enumerate(read(cover.place).T):
            known = np.bincount(entry, cover.weight * np.isfinite(values), len(pixels))
            total = np.bincount(entry, cover.weight * np.nan_to_num(values), len(pixels))
            np.divide(total, known, out=means[:, k], where=known >= _LEAST_KNOWN)
        kept = np.isfinite(means).any(1)
        all_pixels.append(pixels[kept])
        all_means.append(means[kept])
    return np.concatenate(all_pixels), np.concatenate(all_means)


def _stated_names(source: Any, raster: Raster) -> list[str] | None:
    """Of the bands, from a DataArray's last coordinate or from a file."""
    labels = source.coords.get(source.dims[-1]) if hasattr(source, "coords") else None
    if labels is not None and labels.dtype.kind in "OU":
        return labels.values.tolist()
    stated = raster.cube.band_names if raster.cube else None
    if not stated or all(key(name).startswith("band") for name in stated) or (len(stated) == 1 and raster.legend):
        return None
    return stated


def _legend(raster: Raster, names: Any, vocabulary: Vocabulary, finer: bool) -> dict[int, str] | None:
    """The name of each code, if the raster is one of classes."""
    codes = codes_of(raster)
    if codes is None:
        return None
    if isinstance(names, Mapping):
        return {int(code): str(name) for code, name in names.items()}
    pairs = [re.fullmatch(r"(\d+)=(.+)", name) for name in (() if names is None else names)]
    if pairs and all(pairs):
        return {int(pair[1]): pair[2] for pair in pairs if pair}
    if len(pairs) > 1:
        return _in_order(codes, names)
    if pairs and vocabulary.match(names):  # The one band is that material's fraction.
        return None
    if raster.legend:
        return raster.legend
    materials = vocabulary.in_order(int((codes > 0).sum()))
    if finer and materials and codes.max() == len(materials):
        legend = dict(enumerate(materials, 1))
        listed = ", ".join(f"{code}={name}" for code, name in legend.items())
        warn(f"The class codes have no names, and are taken as {listed}. Set {flag('names')}.")
        return legend
    raise InputError(
        f"The image holds class codes ({', '.join(f'{int(code)}' for code in codes[:12])}) and not fractions. Say "
        f"which class each is with {flag('names')}, as in 1=grass 2=soil."
    )


def _in_order(codes: np.ndarray, names: Sequence[str]) -> dict[int, str]:
    """The names go with the rising codes. 0 is no class, unless the count shows that it is one."""
    for named in (codes[codes > 0], codes):
        if len(named) == len(names):
            return dict(zip(map(int, named), names, strict=True))
    if codes.max() <= len(names):
        return dict(enumerate(names, 1))
    raise InputError(
        f"The image has {len(codes)} class codes, and there are {len(names)} names. Pair them, as in 1=grass 2=soil."
    )


def _classes(raster: Raster, legend: dict[int, str], vocabulary: Vocabulary) -> tuple[list[str], Reader]:
    legend = {code: name for code, name in sorted(legend.items()) if key(name) not in _NO_CLASS}
    titles = list(dict.fromkeys(legend.values()))
    matched = {titles[j]: material for j, material in vocabulary.match(titles).items()}
    if not matched:
        raise vocabulary.lacks(titles)
    warn_of_unknown([title for title in titles if title not in matched], "that ground counts as none of the others")
    codes = np.array(list(legend))
    members = np.array([[name == title for title in matched] for name in legend.values()], float)

    def read(pixels: np.ndarray) -> np.ndarray:
        values = raster.values[pixels, 0]
        entry = np.searchsorted(codes, values).clip(max=len(codes) - 1)
        known = raster.known[pixels] & (codes[entry] == values)
        return np.where(known[:, None], members[entry], np.nan)

    return list(matched.values()), read


def _fractions(raster: Raster, names: Any, vocabulary: Vocabulary) -> tuple[list[str], Reader]:
    bands = raster.values.shape[1]
    titles = vocabulary.in_order(bands) if names is None else list(names)
    if len(titles) != bands:
        raise InputError(
            f"The fractions have {bands} maps, and there are {len(titles or vocabulary.lists[0])} names. Name each map "
            f"with {flag('names')}."
        )
    matched = vocabulary.match(titles)
    if not matched:
        raise vocabulary.lacks(titles)
    warn_of_unknown([title for j, title in enumerate(titles) if j not in matched])

    values = raster.values.astype(float)
    if raster.cube:
        fills = [fill for fill in raster.cube.nodata if fill]  # A fraction of 0 is a measurement all the same.
        values[np.isin(raster.values, fills)] = np.nan
        values = values * (1 if raster.cube.gain is None else raster.cube.gain) + raster.cube.offset
    if bands > 1 or (raster.cube and 0 not in raster.cube.nodata):
        values[~raster.known] = np.nan
    fractions = as_fractions(values[:, list(matched)], [titles[j] for j in matched])
    return list(matched.values()), lambda pixels: fractions[pixels]
