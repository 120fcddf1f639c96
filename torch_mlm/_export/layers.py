"""A result's maps as named layers, which is all that files and figures know of them.

Most images lie there as they are. An EMIT granule has a lookup table, which gives the sensor's row and column for each
pixel on the ground, counted from 1, or 0 where the sensor saw nothing.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._io.raw import RawArray
from .._models import MULTILINEAR, labels_of
from .._results.data import ResultData
from .._results.store import read_result

MANY = 12  # With more spectra, figures show only the most used.
FRACTION = (0.0, 1.0)
PREVIEWS = ("preview", "residual", "composite")  # The arrays that a result keeps for its report.

STRIP_VALUES = 1 << 20


class LayerKind(Enum):
    """What a layer holds, which decides where and how it is shown."""

    ABUNDANCE = "abundance"
    CLASS = "class"  # Abundances, summed within each class.
    SHARE = "share"  # Each material's share of the brightness.
    DOMINANT = "dominant"  # The number of the most abundant material.
    MINERAL = "mineral"  # The number of a name in its `legend`.
    UNKNOWN = "unknown"  # One of the mixing model's own, such as P.
    FIT = "fit"
    ERROR = "error"
    INTERVAL = "interval"  # A low and a high band for each band of another layer.
    FLAG = "flag"  # 1 for yes and 0 for no, in its first band.
    DIFFERENCE = "difference"  # After less before.
    UNDRAWN = "undrawn"


class Layer(NamedTuple):
    """One file's worth of maps. Masked pixels are NaN."""

    name: str
    role: LayerKind
    bands: list[str]  # their names in a file
    titles: list[str]  # their names in a figure
    read: Callable[[slice], np.ndarray]  # a run of pixels -> (pixels, bands)
    limits: tuple[float | None, float | None] = (0.0, None)  # of the colours; None follows the values
    legend: list[str] | None = None  # the names of the values 0, 1, 2 and so on, in a map of classes

    def with_bands(self, kept: list[int]) -> "Layer":
        return self._replace(
            bands=[self.bands[k] for k in kept],
            titles=[self.titles[k] for k in kept],
            read=lambda pixels: self.read(pixels)[:, kept],
        )


@dataclass
class _Run:
    """A run of an array's first axis, which is read only when it is sliced."""

    array: Any
    rows: range

    def __getitem__(self, cut: slice) -> np.ndarray:
        rows = self.rows[cut]
        return self.array[rows.start : rows.stop]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.array.shape[1:])


class LayeredResult:
    """A result with its arrays as numpy's, and its maps as layers that are read a run of pixels at a time.

    `maps` take the place of the result's own. They slice by pixel, so they may stay on the disk.
    """

    def __init__(self, result: ResultData, maps: Mapping[str, Any] | None = None) -> None:
        self.result = result
        self.manifest = result.manifest
        self.inferred = result.inferred
        self.arrays: dict[str, Any] = dict(result.arrays)
        self.maps = maps or result.maps
        self.is_image, self.rows, self.columns = result.is_image, result.rows, result.columns

    @classmethod
    def from_folder(cls, folder: Path, own_model: object = None) -> "LayeredResult":
        """A saved result, whose large arrays are read without a memory map, which would count against the budget."""

        def on_disk(name: str, shape: tuple[int, ...]) -> RawArray:
            path = folder / f"{name}.npy"
            header_size = path.stat().st_size - arrays[name].nbytes
            return RawArray(path, shape, arrays[name].dtype, header_size)

        result = replace(read_result(folder), own_model=own_model)
        arrays = result.arrays
        layered = cls(result, {name: on_disk(name, values.shape) for name, values in result.maps.items()})
        for name in PREVIEWS:
            layered.arrays[name] = on_disk(name, arrays[name].shape)
        return layered

    def by_date(self) -> dict[str, "LayeredResult"]:
        """The dates of a stack, by their labels. Any other result is alone, with an empty label."""
        dated = self.result.by_date()

        def part(array: Any, length: int, step: int) -> _Run:
            size = length // len(dated)
            return _Run(array, range(step * size, (step + 1) * size))

        views = {}
        for step, (label, result) in enumerate(dated.items()):
            maps = {name: part(array, self.rows * self.columns, step) for name, array in self.maps.items()}
            views[label] = LayeredResult(result, maps)
            for name in set(PREVIEWS) & set(self.arrays):
                views[label].arrays[name] = part(self.arrays[name], self.arrays[name].shape[0], step)
        return views or {"": self}

    @cached_property
    def layers(self) -> dict[str, Layer]:
        """By name, in the order of a table's columns."""
        estimates = [self._abundances(), *self._unknowns()]
        layers = [estimates[0], *self._derived_from_abundances(), *estimates[1:]]
        layers.append(self._layer("rmse", LayerKind.FIT, ["rmse"], ["RMSE"]))
        for estimate in estimates:
            layers += self._uncertainty_of(estimate)
        if "class_abundances_interval" in self.maps:
            layers.append(self._layer("class_abundances_interval", LayerKind.INTERVAL, _ends(self.result.class_names)))
        layers += self._flags()
        return {layer.name: layer for layer in layers}

    def _layer(self, name: str, role: LayerKind, bands: list[str], titles: list[str] | None = None) -> Layer:
        """One of the stored maps."""
        stored = self.maps[name]
        return Layer(name, role, bands, titles or bands, lambda pixels: stored[pixels].reshape(-1, len(bands)))

    def _abundances(self) -> Layer:
        return self._layer("abundances", LayerKind.ABUNDANCE, self.result.names)._replace(limits=FRACTION)

    def _derived_from_abundances(self) -> Iterator[Layer]:
        result = self.result
        read = self._abundances().read
        yield Layer("shares", LayerKind.SHARE, result.names, result.names, lambda at: result.shares(read(at)), FRACTION)
        if result.classes:
            classes = result.class_names
            titles = [f"Class: {name}" for name in classes]
            yield Layer(
                "class_abundances", LayerKind.CLASS, classes, titles, lambda at: result.by_class(read(at)), FRACTION
            )
        if "dominant" in self.maps:
            yield from self._of_minerals()
        elif len(result.names) > MANY:
            yield Layer(
                "dominant", LayerKind.DOMINANT, ["dominant"], ["Dominant material"], lambda at: _dominant(read(at))
            )

    def _of_minerals(self) -> Iterator[Layer]:
        *minerals, _ = self.result.class_names
        dominant = self._layer("dominant", LayerKind.MINERAL, ["dominant"], ["Dominant mineral"])
        yield dominant._replace(legend=["unclassified", *minerals])
        position = self._layer(
            "absorption_position", LayerKind.UNKNOWN, ["absorption_position"], ["Absorption at (nm)"]
        )
        yield position._replace(limits=(None, None))
        yield self._layer("absorption_depth", LayerKind.UNKNOWN, ["absorption_depth"], ["Absorption's depth"])

    def _unknowns(self) -> Iterator[Layer]:
        unknowns = self.result.unknowns
        if self.manifest.inferred.physics and "probability" not in unknowns:  # Weighing keeps the multilinear fit's P.
            unknowns = {**MULTILINEAR.unknowns, **unknowns}
        if "probability" not in unknowns:  # Every result has this map, which is then zero.
            yield self._layer("probability", LayerKind.UNDRAWN, ["probability"])
        for name, unknown in unknowns.items():
            bands = labels_of(unknown, name, self.result.names)
            if not bands:  # A single material has no pairs.
                continue
            titles = labels_of(unknown, unknown.title or name, self.result.names)
            is_fraction = unknown.low == 0 and math.isclose(unknown.high, 1, abs_tol=1e-6)
            limits = FRACTION if is_fraction else (None, None)
            yield self._layer(name, LayerKind.UNKNOWN, bands, titles)._replace(limits=limits)

    def _uncertainty_of(self, estimate: Layer) -> Iterator[Layer]:
        """Its standard error and its interval, where the result has them."""
        is_drawn = estimate.role is not LayerKind.UNDRAWN
        error = f"{estimate.name}_std"
        if error in self.maps:
            bands = [error] if estimate.bands == [estimate.name] else estimate.bands
            titles = [f"± {title}" for title in estimate.titles]
            yield self._layer(error, LayerKind.ERROR if is_drawn else LayerKind.UNDRAWN, bands, titles)
        interval = f"{estimate.name}_interval"
        if interval in self.maps:
            yield self._layer(interval, LayerKind.INTERVAL if is_drawn else LayerKind.UNDRAWN, _ends(estimate.bands))

    def _flags(self) -> Iterator[Layer]:
        if "scattering_p_value" in self.maps:
            role = LayerKind.FLAG if "probability" in self.result.unknowns else LayerKind.UNDRAWN
            titles = ["Significant scattering", "p-value"]
            yield Layer("scattering", role, ["significant", "p-value"], titles, self._read_scattering)
        if "unexplained" in self.maps:
            yield Layer("unexplained", LayerKind.FLAG, ["unexplained"], ["Unexplained"], self._read_unexplained)

    def _read_scattering(self, pixels: slice) -> np.ndarray:
        p_values = self.maps["scattering_p_value"][pixels]
        significant = p_values < 1 - self.manifest.confidence
        return np.stack([_masked_like(p_values, significant), p_values], 1)

    def _read_unexplained(self, pixels: slice) -> np.ndarray:
        return _masked_like(self.maps["rmse"][pixels], self.maps["unexplained"][pixels])[:, None]


class ChangeLayers(LayeredResult):
    """The change on a result's ground. Its maps are "difference", "changed" and "unexplained"."""

    @cached_property
    def layers(self) -> dict[str, Layer]:
        difference = self._layer("difference", LayerKind.DIFFERENCE, self.result.names)
        layers = [difference]
        if self.result.classes:
            classes = self.result.class_names
            by_class = Layer("class_difference", LayerKind.DIFFERENCE, classes, classes, self._read_by_class)
            layers.append(by_class)
        layers += [
            Layer(name, LayerKind.FLAG, [name], [name], partial(self._read_flag, name))
            for name in ("changed", "unexplained")
        ]
        return {layer.name: layer for layer in layers}

    def _read_by_class(self, pixels: slice) -> np.ndarray:
        return self.result.by_class(self.maps["difference"][pixels])

    def _read_flag(self, name: str, pixels: slice) -> np.ndarray:
        return _masked_like(self.maps["difference"][pixels][:, 0], self.maps[name][pixels])[:, None]


def values_at(array: Any, pixels: np.ndarray) -> np.ndarray:
    """A map that slices by pixel, at any pixels. It is read a run at a time."""
    nothing = array[0:0]
    values = np.empty((len(pixels), *nothing.shape[1:]), nothing.dtype)
    runs = pixels // max(1, STRIP_VALUES // math.prod(nothing.shape[1:]))
    for run in np.unique(runs):
        own = pixels[runs == run]
        values[runs == run] = array[own.min() : own.max() + 1][own - own.min()]
    return values


def by_date(results: Mapping[str, LayeredResult]) -> dict[str, LayeredResult]:
    """With each stack taken apart. A date goes by the folder that holds its maps."""
    return {
        "/".join(filter(None, (name, label))): view
        for name, layered in results.items()
        for label, view in layered.by_date().items()
    }


def _ends(bands: list[str]) -> list[str]:
    return [f"{band} {end}" for band in bands for end in ("low", "high")]


def _dominant(abundances: np.ndarray) -> np.ndarray:
    """(pixels, 1): each pixel's most abundant endmember, counted from 1."""
    return _masked_like(abundances[:, 0], abundances.argmax(1) + 1)[:, None]


def _masked_like(reference: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(reference), np.nan, values)


class _Strip(NamedTuple):
    top: int  # its first row
    values: np.ndarray  # (bands, rows, columns), float32


def ground_size(layered: LayeredResult) -> tuple[int, int]:
    """Rows and columns."""
    if "lookup" in layered.arrays:
        return layered.arrays["lookup"].shape[1:]
    return layered.rows, layered.columns


def strip_height(layered: LayeredResult, layer: Layer) -> int:
    rows, columns = ground_size(layered)
    return min(rows, max(1, STRIP_VALUES // (columns * len(layer.bands))))


def strips(layered: LayeredResult, layer: Layer) -> Iterator[_Strip]:
    """A layer as it lies on the ground, in strips of rows that fit in memory."""
    rows, columns = ground_size(layered)
    height = strip_height(layered, layer)
    for top in range(0, rows, height):
        if "lookup" in layered.arrays:
            pixels = _look_up(layer, layered.arrays["lookup"][:, top : top + height], layered.columns)
        else:
            pixels = layer.read(slice(top * columns, (top + height) * columns))
        yield _Strip(top, np.ascontiguousarray(pixels.T, np.float32).reshape(len(layer.bands), -1, columns))


def _look_up(layer: Layer, lookup: np.ndarray, sensor_columns: int) -> np.ndarray:
    """(pixels, bands) for a part of EMIT's table (2, rows, columns) of the sensor's pixels, from 1, or 0 for none."""
    row, column = lookup.reshape(2, -1).astype(np.int64) - 1
    seen = (row >= 0) & (column >= 0)
    pixels = np.full((len(seen), len(layer.bands)), np.nan)
    if seen.any():
        numbers = (row * sensor_columns + column)[seen]
        first = numbers.min()
        pixels[seen] = layer.read(slice(first, numbers.max() + 1))[numbers - first]
    return pixels
