"""PRISMA's L2C and L2D products: the two spectrometers' cubes as one, in order of wavelength."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..cf import as_text
from ..cube import Cube, CubeFormat, Georeference
from ..matfile import open_hdf5
from ..reading import Choices
from ..source import File, date_in
from .hdf import HDF5

_SPECTROMETERS = ("Vnir", "Swir")
_LARGEST_STORED = 65535  # It stands for the reflectance that the product gives as its maximum.
_CELL = 30  # m


def _swath_name(root: Any) -> str:
    """The name of the group that holds the co-registered hyperspectral cubes, or "" if the file has none."""
    names = root.get("HDFEOS/SWATHS", ())
    return next((name for name in names if name.startswith("PRS_") and name.endswith("HCO")), "")


def _claims(file: File) -> bool:
    with ExitStack() as handles:
        return file.is_hdf5 and bool(_swath_name(open_hdf5(file.path, handles)))


def _read(file: File, choices: Choices) -> Cube:
    if choices.variable is not None:
        return HDF5.read(file, choices)
    with ExitStack() as handles:
        cube = _describe(open_hdf5(file.path, handles))
        cube.close = handles.pop_all().close
    return cube


def _describe(root: Any) -> Cube:
    swath = _swath_name(root)
    level = swath.split("_")[1]
    if level not in ("L2C", "L2D"):
        raise InputError("This PRISMA product holds radiance. Order it at level L2D, which is reflectance.")
    # Each is stored as (rows, bands, columns).
    parts = {name: root[f"HDFEOS/SWATHS/{swath}/Data Fields/{name.upper()}_Cube"] for name in _SPECTROMETERS}
    rows, _, columns = parts["Vnir"].shape

    def per_band(attribute: str) -> np.ndarray:
        each = [np.broadcast_to(root.attrs[attribute.format(name)], part.shape[1]) for name, part in parts.items()]
        return np.concatenate(each).astype(float)

    centres = per_band("List_Cw_{}")
    order = centres.argsort(kind="stable")
    order = order[centres[order] > 0]  # A band that is absent has a centre of 0.
    lowest = per_band("L2Scale{}Min")[order]
    highest = per_band("L2Scale{}Max")[order]

    def values(start: int, stop: int) -> np.ndarray:
        both = np.concatenate([part[start:stop] for part in parts.values()], 1)
        return both[:, order].transpose(0, 2, 1)

    return Cube(
        shape=(rows, columns, len(order)),
        dtype=parts["Vnir"].dtype,
        read=values,
        format=f"PRISMA {level}",
        wavelengths=centres[order].round(4),
        widths=per_band("List_Fwhm_{}")[order],
        gain=(highest - lowest) / _LARGEST_STORED,
        offset=lowest,
        place=_place(root.attrs, rows, columns),
        date=date_in(as_text(root.attrs.get("Product_StartTime", ""))),
    )


def _place(attributes: Mapping[str, Any], rows: int, columns: int) -> Georeference:
    if "Epsg_Code" not in attributes or "Product_ULcorner_easting" not in attributes:
        return Georeference()

    def number(key: str) -> float:
        return float(as_text(attributes[key]))

    crs = f"EPSG:{number('Epsg_Code'):.0f}"
    left, top = number("Product_ULcorner_easting"), number("Product_ULcorner_northing")
    width = number("Product_LRcorner_easting") - left
    height = number("Product_LRcorner_northing") - top
    # The corners are the centres of the corner cells, unless only their outer edges make the cells the right size.
    if abs(width - _CELL * columns) <= 1 or min(rows, columns) == 1:
        return Georeference(crs, (left, width / columns, 0.0, top, 0.0, height / rows))
    dx, dy = width / (columns - 1), height / (rows - 1)
    return Georeference(crs, (left - dx / 2, dx, 0.0, top - dy / 2, 0.0, dy))


PRISMA = CubeFormat(_claims, _read, takes=("variable", "band_axis"))
