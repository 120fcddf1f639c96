"""Files as other programs write them, and comparisons that several tests share."""

from pathlib import Path

import numpy as np
import rasterio
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).resolve().parents[1]
WAVELENGTHS = np.linspace(400, 2350, 40)
GRID = rasterio.Affine(30, 0, 400_000, 0, -30, 5_800_000)
_ENVI_TYPES = {"u1": 1, "i2": 2, "f4": 4, "f8": 5, "u2": 12}


def write_envi(name, cube, interleave="bil", dtype="<f4", offset=0, **fields):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    Path(name).write_bytes(bytes(offset) + cube.transpose(axes).astype(dtype).tobytes())
    header = dict(zip(("lines", "samples", "bands"), cube.shape, strict=True))
    header |= {"data_type": _ENVI_TYPES[dtype[1:]], "byte_order": int(dtype[0] == ">"), "interleave": interleave}
    lines = ["ENVI"]
    for key, value in (header | {"header_offset": offset} | fields).items():
        text = value if np.ndim(value) == 0 else "{" + ", ".join(map(str, value)) + "}"
        lines.append(f"{key.replace('_', ' ')} = {text}")
    Path(name).with_suffix(".hdr").write_text("\n".join(lines) + "\n", "utf-8")
    return name


def write_tiff(name, cube, **profile):
    bands = np.atleast_3d(cube).transpose(2, 0, 1)
    profile = {"driver": "GTiff", "crs": "EPSG:32633", "transform": GRID, "dtype": cube.dtype} | profile
    with rasterio.open(
        name, "w", **dict(zip(("count", "height", "width"), bands.shape, strict=True)), **profile
    ) as file:
        file.write(bands)
    return name


def write_library(name, spectra, names, wavelengths=WAVELENGTHS):
    quoted = ['"' + label.replace('"', '""') + '"' for label in names]
    rows = [["name", *wavelengths], *([label, *row] for label, row in zip(quoted, spectra, strict=True))]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")
    return name


def assert_same(first, second, atol=0.0):
    names = ["endmembers", "abundances", "probability", "rmse"]
    for name in names + [
        name for name in ("abundances_std", "probability_interval") if getattr(second, name) is not None
    ]:
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=0, atol=atol, err_msg=name)


def assert_feasible(E, A, P):
    E, A, P = (torch.as_tensor(values).detach() for values in (E, A, P))
    assert E.min() >= 0 and E.max() <= 1 and P.min() >= 0 and P.max() <= 1 and A.min() >= 0
    assert (A.sum(-1) - 1).abs().max() < 50 * torch.finfo(A.dtype).eps


def logged(folder):
    (file,) = Path(folder).rglob("events.*")
    return EventAccumulator(str(file), {"scalars": 0, "images": 0}).Reload()
