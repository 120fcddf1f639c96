"""NetCDF's classic formats: CDF-1, CDF-2 and CDF-5."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ..._common.errors import InputError
from ..cube import Cube
from ..reading import Choices
from ..source import File
from .described import describe
from .layout import Layout
from .variables import Variable, choose_variables, in_spectral_order

TAKES = ("variable", "band_axis")


def claims(file: File) -> bool:
    return file.start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def read(file: File, choices: Choices) -> Cube:
    from netCDF4 import Dataset

    with ExitStack() as handles:
        dataset = handles.enter_context(Dataset(file.path.resolve()))
        dataset.set_auto_maskandscale(False)
        arrays = dataset.variables
        # The library reads zeros beyond the end of a file, and would not complain.
        if sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values()) > file.path.stat().st_size:
            raise InputError("It is shorter than its header says, so it is truncated. Copy it again.")
        variables = {name: Variable(array, array.dimensions, _attributes(array)) for name, array in arrays.items()}
        layout = Layout(variables, in_spectral_order(choose_variables(variables, choices)), choices)
        cube = describe(layout, _attributes(dataset))
        return replace(cube, format=f"NetCDF-3, {layout.summary}", close=handles.pop_all().close)


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.getncattr(key) for key in item.ncattrs()}
