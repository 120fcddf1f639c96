"""PRISMA's L2C and L2D products: the two spectrometers' cubes as one, in order of wavelength."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..attributes import text
from ..cube import Choices, Cube, Place
from ..source import File
from ..variables import open_hdf5
from . import hdf

TAKES = hdf.TAKES


def _swath(file: Any) -> str | None:
    return next(
        (name for name in file.get("HDFEOS/SWATHS", ()) if name.startswith("PRS_") and name.endswith("HCO")), None
    )


def claims(file: File) -> bool:
    with ExitStack() as handles:
        return file.start.startswith(b"\x89HDF") and bool(_swath(open_hdf5(file.path, handles)))


def _place(facts: Any, rows: int, columns: int) -> Place:
    if "Epsg_Code" not in facts or "Product_ULcorner_easting" not in facts:
        return Place()
    left, top, right, bottom = (
        float(text(facts[f"Product_{corner}corner_{axis}"]))
        for corner in ("UL", "LR")
        for axis in ("easting", "northing")
    )
    # The corners are the centres of the corner cells, unless only their outer edges make the cells 30 m wide.
    centres = int(abs(right - left - 30 * columns) > 1 and min(rows, columns) > 1)
    dx, dy = (right - left) / (columns - centres), (bottom - top) / (rows - centres)
    transform = (left - centres * dx / 2, dx, 0.0, top - centres * dy / 2, 0.0, dy)
    return Place(f"EPSG:{int(float(text(facts['Epsg_Code'])))}", transform)


def read(file: File, choices: Choices) -> Cube:
    if choices.variable is not None:
        return hdf.read(file, choices)
    with ExitStack() as handles:
        root = open_hdf5(file.path, handles)
        swath, facts = _swath(root) or "", root.attrs
        if not swath.startswith(("PRS_L2C", "PRS_L2D")):
            raise ValueError("This PRISMA product holds radiance. Order it at level L2D, which is reflectance.")
        parts = {name: root[f"HDFEOS/SWATHS/{swath}/Data Fields/{name.upper()}_Cube"] for name in ("Vnir", "Swir")}

        def listed(key: str) -> np.ndarray:
            return np.concatenate([np.broadcast_to(facts[key.format(n)], p.shape[1]) for n, p in parts.items()]).astype(
                float
            )

        centres, low, high = listed("List_Cw_{}"), listed("L2Scale{}Min"), listed("L2Scale{}Max")
        order, (rows, _, columns) = centres.argsort(kind="stable")[(centres <= 0).sum() :], parts["Vnir"].shape

        def values(start: int, stop: int) -> np.ndarray:
            return np.concatenate([part[start:stop] for part in parts.values()], 1)[:, order].transpose(0, 2, 1)

        cube = Cube((rows, columns, len(order)), parts["Vnir"].dtype, values, f"PRISMA {swath[4:7]}")
        cube.wavelengths, cube.widths = centres[order].round(4), listed("List_Fwhm_{}")[order]
        cube.gain, cube.offset, cube.place = (high - low)[order] / 65535, low[order], _place(facts, rows, columns)
        cube.close = handles.pop_all().close
    return cube
