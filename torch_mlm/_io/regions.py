"""Spectra from places in the images themselves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import InputError, flag, reading
from .._common.files import as_path, is_path
from .._common.remarks import noted
from .columns import from_fields
from .cube import Cube
from .image import Input
from .libraries.load import Library, distinct
from .places import Cover, Grid, Places, read_places
from .places.named import Named
from .places.sources import names_of

_MOST_KEPT = 60  # Pixels of a region that stand for its variety.
# Regions that were given in memory, as a result stores them: one record to each pixel of each region.
_RECORD_FIELDS = ("name", "image", "pixel")

_VALUES_AT_ONCE = 1 << 20


class Regions(NamedTuple):
    names: list[str]
    covers: list[Cover]  # one to each image, with a place to each name and each of its pixels once
    outside: np.ndarray  # for each name, how many of its points or polygons lie in no image


def load_regions(source: Any, items: Input | Sequence[Input], column: str | None, each_pixel: bool) -> Library:
    """Each region's mean spectrum. With `each_pixel` each is a class instead, of some of its pixels."""
    items = [items] if isinstance(items, Input) else items
    regions = _find(source, items, column)
    if not regions.names:
        raise InputError("regions holds no region. Name some pixels, label them above 0, or draw points or polygons.")
    sizes = np.bincount(Cover.joined(regions.covers).place, minlength=len(regions.names))
    if not sizes.all():
        name = regions.names[sizes.argmin()]
        raise InputError(f"The region {name!r:.60} lies outside the image. Check its coordinates and projection.")

    totals = np.zeros((len(sizes), int(items[0].encoding.used.sum())))
    counts = np.zeros(len(sizes), int)
    kept: list[list[np.ndarray]] = [[] for _ in sizes]
    for cover, item in zip(regions.covers, items, strict=True):
        for part, spectra in _read_covered(cover, item):
            for region in np.unique(part.place):
                own = spectra[part.place == region]
                step = math.ceil(sizes[region] / _MOST_KEPT)
                kept[region].append(own[-counts[region] % step :: step].copy())
                totals[region] += own.sum(0, dtype=float)
                counts[region] += len(own)
    if not counts.all():
        name = regions.names[counts.argmin()]
        raise InputError(
            f"The region {name!r:.60} is wholly masked: its pixels are no-data or outside the mask. Move it."
        )

    groups = [np.concatenate(parts) for parts in kept] if each_pixel else list((totals / counts[:, None])[:, None])
    names = [name for name, group in zip(regions.names, groups, strict=True) for _ in group]
    values = np.full((len(names), items[0].shape[-1]), np.nan)
    values[:, items[0].encoding.used] = np.concatenate(groups)
    remarks = noted(*map(_note, regions.names, counts, regions.outside))
    return Library(values, distinct(names), names if each_pixel else None, remarks)


def as_records(source: Any, items: Input | Sequence[Input], column: str | None = None) -> np.ndarray:
    """Regions as one array that a .npy file can hold. Given as `regions`, it yields the same names and pixels."""
    regions = _find(source, [items] if isinstance(items, Input) else items, column)
    entries = Cover.joined(regions.covers)
    names = np.array(regions.names)
    records = np.empty(len(entries.pixel), list(zip(_RECORD_FIELDS, (names.dtype, "i4", "i8"), strict=True)))
    records["name"] = names[entries.place]
    records["image"] = np.repeat(np.arange(len(regions.covers)), [len(cover.pixel) for cover in regions.covers])
    records["pixel"] = entries.pixel
    return records[np.argsort(entries.place, kind="stable")]


def region_pixels(source: Any, grids: list[Grid]) -> list[np.ndarray]:
    """The pixels of each image that lie in any region."""
    places = _read(source, grids)
    return [cover.pixel for cover in _grouped([""] * places.count, places.covers()).covers]


def _note(name: str, count: int, outside: int) -> str:
    note = f"The region {name} has {count:,} usable {'pixel' if count == 1 else 'pixels'}."
    return f"{note} {outside} of its places are outside the image." if outside else note


def _read(source: Any, grids: list[Grid]) -> Places:
    if is_path(source) and as_path(source).suffix.lower() == ".npy":
        with reading(as_path(source)):
            source = np.load(as_path(source), allow_pickle=False)
    if isinstance(source, np.ndarray) and source.dtype.names == _RECORD_FIELDS:
        return _from_records(source, grids)
    return read_places(source, grids, "region")


def _find(source: Any, items: Sequence[Input], column: str | None) -> Regions:
    grids = [_grids_of(item.cube, source) for item in items]
    places = _read(source, [grid for own in grids for grid in own])
    regions = _grouped(names_of(places, column, "region", flag("classes")), places.covers())
    covers = iter(regions.covers)

    def through_the_dates(own: list[Grid]) -> Cover:
        dated = zip(own, covers, strict=False)
        return Cover.joined(
            [cover._replace(pixel=cover.pixel + step * grid.size) for step, (grid, cover) in enumerate(dated)]
        )

    return regions._replace(covers=[through_the_dates(own) for own in grids])


def _grids_of(cube: Cube, source: Any) -> list[Grid]:
    """A stack has a grid to each date, unless the regions count its rows on from one date to the next."""
    if cube.stack is None or len(cube.shape) != 4:
        return [Grid.of(cube)]
    _, rows, columns, _ = cube.shape
    is_array = hasattr(source, "shape") and not hasattr(source, "itertuples")
    is_stored = is_path(source) and as_path(source).suffix.lower() == ".npy"
    if is_stored or isinstance(source, Mapping) or (is_array and tuple(source.shape) != (rows, columns)):
        return [Grid.of(cube)]
    return [replace(Grid.of(cube), place=cube.stack.place, rows=rows, date=date) for date in cube.stack.dates]


def _grouped(labels: list[str], covers: list[Cover]) -> Regions:
    """Places of one name are one region. Each takes the pixels that are its own, or else those that it touches."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(labels))}
    region_of = np.array([numbers[label] for label in labels], np.int64)
    everywhere = Cover.joined(covers)
    inside = np.bincount(everywhere.place, minlength=len(labels)) > 0
    has_own = np.bincount(everywhere.place[everywhere.central], minlength=len(labels)) > 0
    grouped = []
    for cover in covers:
        cover = cover.where(cover.central | ~has_own[cover.place])
        pairs = np.unique(cover.pixel * len(numbers) + region_of[cover.place])
        grouped.append(Cover.whole(pairs % len(numbers), pairs // len(numbers)))
    return Regions(list(numbers), grouped, np.bincount(region_of[~inside], minlength=len(numbers)))


def _from_records(records: np.ndarray, grids: list[Grid]) -> Places:
    names, first, number = np.unique(records["name"], return_index=True, return_inverse=True)
    order = first.argsort()  # The regions keep the order in which they were given.
    place = order.argsort()[number]
    covers = []
    for image, grid in enumerate(grids):
        here = (records["image"] == image) & (records["pixel"] < grid.size)
        covers.append(Cover.whole(place, np.where(here, records["pixel"], -1)))
    return Named(grids, len(names), from_fields({"name": names[order]}), covers)


def _read_covered(cover: Cover, item: Input) -> Iterator[tuple[Cover, np.ndarray]]:
    """Part by part: the entries whose pixels are usable, and their spectra (entries, used bands).

    Only the runs of rows that hold some place are read.
    """
    cover = cover.where(np.argsort(cover.pixel, kind="stable"))
    rows = cover.pixel // item.columns
    height = max(1, _VALUES_AT_ONCE // (item.columns * item.shape[-1]))
    start = 0
    while start < len(rows):
        stop = int(np.searchsorted(rows, rows[start] + height))
        tile = item.read(range(rows[start], rows[stop - 1] + 1))
        in_tile = cover.pixel[start:stop] - rows[start] * item.columns
        usable = tile.valid[in_tile]
        among_valid = tile.valid.cumsum() - 1
        yield cover.where(np.arange(start, stop)[usable]), tile.X.numpy()[among_valid[in_tile[usable]]]
        start = stop


def mean_spectra(covers: Sequence[Cover], items: Sequence[Input], count: int) -> np.ndarray:
    """(places, used bands), weighted by what each place covers. NaN for a place with no usable pixel."""
    totals = np.zeros((count, int(items[0].encoding.used.sum())))
    weights = np.zeros(count)
    for cover, item in zip(covers, items, strict=True):
        for part, spectra in _read_covered(cover, item):
            np.add.at(totals, part.place, part.weight[:, None] * spectra)
            np.add.at(weights, part.place, part.weight)
    return totals / np.where(weights > 0, weights, np.nan)[:, None]
