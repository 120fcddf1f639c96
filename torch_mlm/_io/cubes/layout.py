"""How a cube lies among a file's variables: which axes are its bands, its time and its map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..axes import find_band_axis, is_time_axis, runs_east
from ..cf import WAVELENGTH_NAMES, as_text, dates_of, is_unsigned
from ..reading import Choices
from .variables import Variable, Variables, nearby, nearest


@dataclass
class Layout:
    """The variables that hold a cube, as one array with an axis of bands."""

    variables: Variables
    paths: list[str]  # one to each band, or one for all of them
    choices: Choices

    @property
    def path(self) -> str:
        return self.paths[0]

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
        """The two axes of the map in the variable's order, or none. Beside them may be time, and axes of one entry."""
        spatial = [axis for axis in self.image_axes if axis != self.time_axis]
        is_map = len(spatial) >= 2 and all(self.sizes[axis] == 1 for axis in spatial[:-2])
        return spatial[-2:] if is_map else []

    @property
    def rows_run_east(self) -> bool:
        """Whether x comes before y, so that the array shows the map mirrored in its diagonal."""
        return bool(self.map_axes) and runs_east(self.first.axes[self.map_axes[0]])

    @property
    def step(self) -> int | None:
        """The step of time that was chosen."""
        return None if self.time_axis is None else self.choices.step

    def values(self) -> tuple[Any, int]:
        """The cube at the chosen step as one array, and which of that array's axes holds the bands."""
        if self.band_axis is None:
            return Stacked([self.layer(path) for path in self.paths]), 0
        array = _with_sign(self.first)
        if self.time_axis is None or self.step is None:
            return array, self.band_axis
        band_axis = self.band_axis - 1 if self.band_axis > self.time_axis else self.band_axis
        return _OneStep(array, self.time_axis, self.step), band_axis

    def layer(self, path: str) -> Any:
        """A variable that has the cube's pixels and no bands, at the chosen step."""
        array = _with_sign(self.variables[path])
        if self.time_axis is None or self.step is None:
            return array
        return _OneStep(array, self.image_axes.index(self.time_axis), self.step)


def _with_sign(variable: Variable) -> Any:
    return _Unsigned(variable.data) if is_unsigned(variable.attributes, variable.data.dtype) else variable.data


def _holds_numbers(variable: Variable) -> bool:
    """stackstac holds its numbers as objects, with None where a band has none."""
    kind = np.dtype(variable.data.dtype).kind
    if kind == "O":
        return all(isinstance(value, float) for value in variable.values().ravel())
    return kind in "iufb"


class _OneStep:
    """An array at one index of an axis, without that axis."""

    def __init__(self, array: Any, axis: int, index: int) -> None:
        self.array = array
        self.axis = axis
        self.index = index
        self.shape = (*array.shape[:axis], *array.shape[axis + 1 :])
        self.ndim = len(self.shape)
        self.dtype = array.dtype

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[(*cut[: self.axis], self.index, *cut[self.axis :])])


class Stacked:
    """Arrays of one shape, as one array with a new first axis."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays
        self.shape = (len(arrays), *arrays[0].shape)
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.stack([np.asarray(array[cut[1:]]) for array in self.arrays[cut[0]]], dtype=self.dtype)


class _Unsigned:
    """Signed integers, as the unsigned ones with the same bits."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = tuple(array.shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(f"u{array.dtype.itemsize}")

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[cut]).astype(self.dtype)
