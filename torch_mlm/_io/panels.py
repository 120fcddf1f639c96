"""A camera's raw counts as reflectance, by white and dark references."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from .._paths import is_path
from .cube import Choices, Cube
from .cubes import open_cube
from .errors import flag


def _reference(
    source: Any, cube: Cube, what: str, handles: ExitStack
) -> tuple[Callable[[int, int], np.ndarray], Cube, str]:
    """Its values for some of the cube's rows, the reference itself, and how it is applied."""
    image = open_cube(source, Choices(band_axis=-1 if is_path(source) and str(source).endswith(".npy") else None))
    handles.callback(image.close)
    if image.bands != cube.bands:
        raise ValueError(
            f"The {what} reference has {image.bands} bands and the cube {cube.bands}. Take both with the same settings."
        )
    if image.shape == cube.shape and len(cube.shape) > 2:
        return lambda start, stop: image.read(start, stop).astype("f4"), image, "pixel by pixel"
    height = max(1, (1 << 21) // (image.columns * image.bands))
    if image.shape == (cube.columns, cube.bands) and cube.columns > 1:
        mean: Any = image.read(0, image.rows)[:, 0].astype(float)
    else:
        mean = (
            sum(image.read(i, min(i + height, image.rows)).sum(0, dtype=float) for i in range(0, image.rows, height))
            / image.rows
        )
    if len(mean) not in (1, cube.columns):
        raise ValueError(
            f"The {what} reference has {len(mean)} columns and the cube {cube.columns}. Give one as wide as the "
            "cube, or its mean spectrum."
        )
    return lambda start, stop: mean.astype("f4"), image, "by column" if len(mean) > 1 else "as one spectrum"


def with_panels(cube: Cube, white: Any, dark: Any) -> Cube:
    """(counts − dark) / (white − dark), and NaN where the white is no brighter than the dark."""
    if white is None:
        if dark is not None:
            raise ValueError(f"A dark reference alone gives no reflectance. Set {flag('white')} too.")
        return cube
    with ExitStack() as handles:
        handles.callback(cube.close)
        high, panel, how = _reference(white, cube, "white", handles)
        low, shutter, _ = (
            (lambda *_: np.zeros(1, "f4"), panel, "") if dark is None else _reference(dark, cube, "dark", handles)
        )
        if (high(0, 1) > low(0, 1)).mean() < 0.5:
            raise ValueError("The white reference is no brighter than the dark one. Check that they are not swapped.")

        def read(start: int, stop: int) -> np.ndarray:
            counts, floor = cube.read(start, stop), low(start, stop)
            span = high(start, stop) - floor
            values = (counts.astype("f4") - floor) / np.where(span > 0, span, np.float32("nan"))
            for fill in (fill for fill in cube.nodata if fill != 0):
                values[counts == fill] = np.nan
            values[~counts.any(2)] = np.nan
            return values

        files = (*cube.files, *(image.path for image in (panel, shutter) if image.path))
        plain: dict[str, Any] = {"gain": None, "offset": 0.0, "nodata": (), "limits": (-np.inf, np.inf), "units": ""}
        notes = [*cube.notes, f"The counts were turned into reflectance by the white reference, {how}."]
        return replace(
            cube,
            dtype=np.dtype("f4"),
            read=read,
            calibrated=True,
            resident=False,
            files=files,
            notes=notes,
            close=handles.pop_all().close,
            **plain,
        )
