"""NetCDF's classic formats: CDF-1, CDF-2 and CDF-5."""

import math
from contextlib import ExitStack

from ..cube import Choices, Cube
from ..source import File
from .datasets import choose, describe

TAKES = ("variable", "band_axis")


def claims(file: File) -> bool:
    return file.start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def read(file: File, choices: Choices) -> Cube:
    from netCDF4 import Dataset

    with ExitStack() as handles:
        dataset = handles.enter_context(Dataset(file.path.resolve()))
        dataset.set_auto_maskandscale(False)
        arrays = dataset.variables
        # The library reads zeros beyond the end of a file.
        if sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays.values()) > file.path.stat().st_size:
            raise ValueError("It is shorter than its header says, so it is truncated. Copy it again.")
        name = choose(arrays, choices)
        attributes = {key: {item: a.getncattr(item) for item in a.ncattrs()} for key, a in arrays.items()}
        cube = describe(arrays, attributes, name, arrays[name].dimensions, choices)
        cube.format, cube.close = f"NetCDF-3, variable {name}", handles.pop_all().close
    return cube
