"""How a cube lies among a file's variables: which axes are its bands, its time and its map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..axes import find_band_axis, is_time_axis, runs_east, runs_north
from ..cf import WAVELENGTH_NAMES, as_text, dates_of, is_unsigned
from ..cube import RowReader, from_array
from ..reading import Choices
from .variables import Variable, Variables, nearby, nearest


@dataclass
class Storage:
    """The variables that hold a cube, as one array with an axis of bands."""

    variables: Variables
    paths: list[str]  # one to each band, or one for all of them
    choices: Choices
    north_up: bool = True  # whether a map with x before y is turned. In memory it is not, so that results are like it.

    @property
    def path(self) -> str:
        return self.paths[0]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def first(self) -> Variable:
        """The variable that holds the cube, or its first band. All bands have the same axes."""
        return self.variables[self.path]

    @property
    def summary(self) -> str:
        return f"variable {self.path}" if len(self.paths) == 1 else "a variable to each band"

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.first.data.shape)

    @cached_property
    def band_axis(self) -> int | None:
        """Which of the variable's axes holds the bands. None where each band is a variable."""
        chosen = self.choices.band_axis
        axes = self.first.axes
        if len(self.paths) > 1:
            return None
        if chosen is not None:
            if not -len(axes) <= chosen < len(axes):
                raise InputError(f"band_axis is {chosen}, but the cube has shape {self.sizes}. Count the axes from 0.")
            return chosen % len(axes)
        if self.first.is_one_band or (self.choices.is_mask and len(axes) <= 2):
            return None
        if self.choices.is_mask and not any(axes):
            return len(axes) - 1

        wavelengths = self.along_bands(WAVELENGTH_NAMES, self.sizes)
        if wavelengths is None:
            return find_band_axis(self.first.data, None, names=axes) % len(axes)
        if len(wavelengths.axes) == 1 and wavelengths.axes[0] and wavelengths.axes[0] in axes:
            return axes.index(wavelengths.axes[0])
        return find_band_axis(self.first.data, None, int(np.prod(wavelengths.data.shape)), axes) % len(axes)

    @property
    def bands(self) -> int:
        return len(self.paths) if self.band_axis is None else self.sizes[self.band_axis]

    def along_bands(self, names: tuple[str, ...], lengths: tuple[int, ...]) -> Variable | None:
        """A variable or an attribute of one of these names, with as many numbers as one of the `lengths`."""
        stated = np.ravel(self.first.attribute(names))
        attribute = Variable(stated, ("",), {"units": self.first.attributes.get("wavelength_units", "")})
        for candidate in (*nearby(self.variables, self.path, names), attribute):
            is_list = sum(size > 1 for size in candidate.data.shape) <= 1
            if is_list and np.prod(candidate.data.shape) in lengths and _holds_numbers(candidate):
                return candidate
        return None

    def coordinate(self, axis: int) -> Variable | None:
        """The variable that labels the entries of an axis."""
        found = nearest(self.variables, self.path, self.first.axes[axis])
        return found if found is not None and tuple(found.data.shape) == (self.sizes[axis],) else None

    @cached_property
    def image_axes(self) -> list[int]:
        return [axis for axis in range(len(self.sizes)) if axis != self.band_axis]

    @cached_property
    def time_axis(self) -> int | None:
        """The axis of time, if there is an image to each of its steps."""
        if len(self.image_axes) < 3:
            return None
        return next((axis for axis in self.image_axes if self._is_time(axis)), None)

    def _is_time(self, axis: int) -> bool:
        if is_time_axis(self.first.axes[axis]):
            return True
        coordinate = self.coordinate(axis)
        if coordinate is None:
            return False
        has_time_units = " since " in as_text(coordinate.attributes.get("units", ""))
        return np.dtype(coordinate.data.dtype).kind == "M" or has_time_units

    @cached_property
    def dates(self) -> list[str | None]:
        """The date of each step of time, or the one date of a cube that has no axis of time."""
        if self.time_axis is not None:
            times = self.coordinate(self.time_axis)
            return [None] * self.sizes[self.time_axis] if times is None else dates_of(times.values(), times.attributes)
        time = nearest(self.variables, self.path, "time", "date")
        if time is not None and np.prod(time.data.shape) == 1:
            return dates_of(time.values(), time.attributes)
        return [None]

    @cached_property
    def map_axes(self) -> list[int]:
        """The two axes of the map in the variable's order, or none. They go by their names, or else are the last."""
        spatial = [axis for axis in self.image_axes if axis != self.time_axis]
        named = [axis for axis in spatial if self._runs_east(axis) or self._runs_north(axis)]
        return named if len(named) == 2 else spatial[-2:] if len(spatial) >= 2 else []

    def _runs_east(self, axis: int) -> bool:
        return runs_east(self.first.axes[axis]) or self._is_stated_as(axis, "x|projection_x_coordinate|longitude")

    def _runs_north(self, axis: int) -> bool:
        return runs_north(self.first.axes[axis]) or self._is_stated_as(axis, "y|projection_y_coordinate|latitude")

    def _is_stated_as(self, axis: int, names: str) -> bool:
        coordinate = self.coordinate(axis)
        stated = [] if coordinate is None else [coordinate.attribute([key]) for key in ("axis", "standard_name")]
        return any(as_text(name).lower() in names.split("|") for name in stated)

    @property
    def is_one_map(self) -> bool:
        """Whether it has one image to each date. Beside the map and time it may have only axes of one entry."""
        others = set(self.image_axes) - {self.time_axis, *self.map_axes}
        return bool(self.map_axes) and all(self.sizes[axis] == 1 for axis in others)

    @property
    def has_x_first(self) -> bool:
        return bool(self.map_axes) and self._runs_east(self.map_axes[0])

    @property
    def step(self) -> int | None:
        """The step of time that was chosen."""
        return None if self.time_axis is None else self.choices.step

    @cached_property
    def order(self) -> list[int]:
        """The variable's axes that span the cube's pixels, as the cube has them: time first, and the map last."""
        times = [] if self.time_axis is None or self.step is not None else [self.time_axis]
        others = [axis for axis in self.image_axes if axis not in (self.time_axis, *self.map_axes)]
        return times + others + (self.map_axes[::-1] if self.north_up and self.has_x_first else self.map_axes)

    def values(self) -> tuple[Any, int]:
        """The cube at the chosen step as one array, and which of that array's axes holds the bands."""
        if self.band_axis is None:
            return _Bundle([self.layer(path) for path in self.paths]), 0
        return self._arranged(self.first, list(range(len(self.sizes))), [*self.order, self.band_axis]), -1

    def has_image_in(self, variable: Variable) -> bool:
        """Whether it has the cube's pixels, and no bands."""
        sizes = [self.sizes[axis] for axis in self.image_axes]
        return (
            len(variable.axes) == len(sizes)
            and [variable.data.shape[axis] for axis in self._own_axes(variable)] == sizes
        )

    def layer(self, path: str) -> "_Arranged":
        """Such a variable, at the chosen step."""
        variable = self.variables[path]
        return self._arranged(variable, dict(zip(self.image_axes, self._own_axes(variable), strict=True)), self.order)

    def rows_of(self, path: str) -> RowReader:
        image = from_array(_Bundle([self.layer(path)]), 0)
        return lambda start, stop: image.read(start, stop)[..., 0]

    def _own_axes(self, variable: Variable) -> list[int]:
        """Its axis for each of the image's. Variables of one file may have the same axes in different orders."""
        names = [self.first.axes[axis] for axis in self.image_axes]
        is_named_alike = len(set(names)) == len(names) and set(names) == set(variable.axes)
        return [variable.axes.index(name) for name in names] if is_named_alike else list(range(len(names)))

    def _arranged(self, variable: Variable, own: Mapping[int, int] | list[int], order: list[int]) -> "_Arranged":
        fixed = {} if self.time_axis is None or self.step is None else {own[self.time_axis]: self.step}
        return _Arranged(variable, [own[axis] for axis in order], fixed)


class _Arranged:
    """A variable with its axes in this order, and with the others at a fixed index. It is read when it is sliced."""

    def __init__(self, variable: Variable, order: list[int], fixed: dict[int, int]) -> None:
        self.data = variable.data
        self.order = order
        self.fixed = fixed
        self.shape = tuple(self.data.shape[axis] for axis in order)
        self.ndim = len(order)
        stored = np.dtype(self.data.dtype)
        is_recast = stored.kind == "b" or is_unsigned(variable.attributes, stored)
        self.dtype = np.dtype(f"u{stored.itemsize}") if is_recast else stored

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        cuts = dict(zip(self.order, cut, strict=True)) | self.fixed
        values = np.asarray(self.data[tuple(cuts[axis] for axis in sorted(cuts))])
        return values.astype(self.dtype, copy=False).transpose(np.argsort(self.order).argsort())


def _holds_numbers(variable: Variable) -> bool:
    """stackstac holds its numbers as objects, with None where a band has none."""
    kind = np.dtype(variable.data.dtype).kind
    if kind == "O":
        return {type(value) for value in variable.values().ravel()} - {type(None)} == {float}
    return kind in "iufb"


class _Bundle:
    """Arrays of one shape, as one array with a new first axis."""

    def __init__(self, arrays: Sequence[_Arranged]) -> None:
        self.arrays = arrays
        self.shape = (len(arrays), *arrays[0].shape)
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.stack([np.asarray(array[cut[1:]]) for array in self.arrays[cut[0]]], dtype=self.dtype)
