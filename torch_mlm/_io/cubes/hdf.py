"""HDF5 and NetCDF-4 cubes: EMIT's layout, NEON's, HDF-EOS grids such as Tanager's, and any other dataset."""

import re
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..attributes import text
from ..cube import Choices, Cube, Place
from ..envi_header import place_of
from ..source import File
from ..variables import datasets_of, open_hdf5
from .datasets import choose, describe, find

TAKES = ("variable", "band_axis")


def claims(file: File) -> bool:
    named = file.suffix in (".h5", ".hdf5", ".he5", ".nc", ".nc4") and not file.start.startswith(b"CDF")
    return file.start.startswith(b"\x89HDF") or named


def read(file: File, choices: Choices) -> Cube:
    with ExitStack() as handles:
        cube = _read(open_hdf5(file.path, handles), choices)
        cube.close = handles.pop_all().close
    return cube


def _eos_grid(metadata: str, data: Any) -> Place:
    number = r"([-+.\deE]+)"
    corners = [
        re.search(rf"{key}=\({number},\s*{number}\)", metadata) for key in ("UpperLeftPointMtrs", "LowerRightMtrs")
    ]
    sizes = [re.search(rf"\b{key}=(\d+)", metadata) for key in ("XDim", "YDim")]
    code = next((g.attrs["epsg_code"] for g in (data.parent, data.parent.parent) if "epsg_code" in g.attrs), None)
    if not all(corners + sizes):
        return Place()
    (left, top), (right, bottom) = ((float(found[1]), float(found[2])) for found in corners if found)
    width, height = (int(found[1]) for found in sizes if found)
    crs = None if code is None else f"EPSG:{text(code).rpartition(':')[2].removesuffix('.0')}"
    return Place(crs, (left, (right - left) / width, 0.0, top, 0.0, (bottom - top) / height))


def _read(file: Any, choices: Choices) -> Cube:
    datasets = datasets_of(file)
    name = choose(datasets, choices)
    data = datasets[name]
    axes = [dimension[0].name.rpartition("/")[2] if len(dimension) else dimension.label for dimension in data.dims]
    cube = describe(datasets, {key: item.attrs for key, item in datasets.items()}, name, axes, choices)
    cube.format = f"HDF5 or NetCDF-4, variable {name}"
    x, y, info = (find(datasets, name, (key,)) for key in ("glt_x", "glt_y", "map_info"))
    if x and y and "geotransform" in file.attrs and len(cube.shape) == 3:
        lookup = np.nan_to_num(np.stack([datasets[y][:], datasets[x][:]])).clip(0).astype(np.int32)
        if (lookup.max((1, 2)) > cube.shape[:2]).any():
            raise ValueError("The lookup table points outside the cube. After cropping, remove glt_x and glt_y.")
        transform = tuple(float(value) for value in file.attrs["geotransform"])
        cube.place = Place(text(file.attrs.get("spatial_ref", "EPSG:4326")), transform, lookup)
    elif info:
        cube.place = place_of(text(datasets[info][()]).strip("{} ").split(","))
        if code := find(datasets, name, ("epsg code",)):
            cube.place.crs = f"EPSG:{text(datasets[code][()])}"
    elif "GRIDS" in name and (grid := find(datasets, name, ("structmetadata.0",))):
        cube.place = _eos_grid(text(datasets[grid][()]), data)
    windows = [value for key, value in data.parent.attrs.items() if key.lower().startswith("band_window")]
    if windows and cube.wavelengths is not None and cube.good is None:  # NEON's water vapour bands.
        cube.good = ~np.any([(cube.wavelengths >= low) & (cube.wavelengths <= high) for low, high in windows], 0)
    return cube
