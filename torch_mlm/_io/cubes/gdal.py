"""GeoTIFF, and whatever else GDAL opens, with what an ENVI header beside it says."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from ..bands import described, to_nanometres
from ..cube import Choices, Cube, Place
from ..envi_header import band_facts, data_file, find_header, header_place, read_header
from ..source import File

TAKES = ()
_CACHE = 48 << 20


@contextmanager
def gdal(cache: int = _CACHE, **options: Any) -> Iterator[None]:
    """With a small block cache, and no warning about images that are not on a map."""
    with rasterio.Env(GDAL_CACHEMAX=cache, **options), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield


def cache_for(files: list[Any]) -> int:
    """Room for one row of blocks, so that each is decoded once, within a limit."""
    row = sum(
        f.block_shapes[0][0] * (f.width + f.block_shapes[0][1]) * f.count * np.dtype(f.dtypes[0]).itemsize
        for f in files
    )
    return min(max(_CACHE, row + (8 << 20)), 4 * _CACHE)


def place_of_raster(file: Any) -> Place:
    points, crs = file.gcps
    if points and file.transform.is_identity:
        return Place(crs.to_wkt() if crs else None, gcps=[[p.row, p.col, p.x, p.y, p.z or 0.0] for p in points])
    return Place(
        file.crs.to_wkt() if file.crs else None, None if file.transform.is_identity else file.transform.to_gdal()
    )


def claims(file: File) -> bool:
    return True


def read(file: File, choices: Choices) -> Cube:
    header_path = find_header(file)
    path = data_file(file.path, header_path) if header_path else file.path
    with ExitStack() as handles, gdal():
        cube = _describe(handles.enter_context(_open(path)))
        if header_path:
            cube = _with_header(cube, read_header(header_path), header_path)
        cube.read(cube.rows - 1, cube.rows)  # A truncated file fails here, before any work.
        cube.path, cube.close = path, handles.pop_all().close
    return cube


def _open(path: Path) -> Any:
    try:
        file = rasterio.open(path.resolve())
    except rasterio.errors.RasterioIOError as error:
        if "not recognized" not in str(error) and not path.is_dir() or path.suffix.lower() in (".tif", ".tiff"):
            raise
        if path.is_dir():
            raise ValueError(
                f"The folder {path} holds neither a satellite product nor spectra. Name the cube's file."
            ) from None
        raise ValueError(
            f"{path} is in no format that is known here or to GDAL. If it is ENVI, its header {path.stem}.hdr is "
            "missing: put it beside the file. If it is an archive, unpack it."
        ) from None
    if not file.count:
        file.close()
        raise ValueError(f"{path} holds several images. Save the reflectance as one file with gdal_translate.")
    return file


def _with_header(cube: Cube, header: dict[str, Any], path: Path) -> Cube:
    if str(header.get("bands", cube.bands)).strip() != str(cube.bands):
        raise ValueError(
            f"It has {cube.bands} bands, and {path.name} beside it {header['bands']:.20}. Correct or remove the header."
        )
    facts = band_facts(header)
    if np.all(facts["gain"] == 1) and not np.any(facts["offset"]):
        del facts["gain"], facts["offset"]
    place = cube.place if cube.place.transform or cube.place.gcps else header_place(header)
    facts["units"] = facts["units"] or cube.units
    return replace(cube, place=place, **facts)


def _is_alpha(file: Any, index: int) -> bool:
    """GDAL calls the fourth band of any byte file alpha. A real one is opaque or clear nearly everywhere."""
    if file.colorinterp[index - 1] != ColorInterp.alpha:
        return False
    values = file.read(index, out_shape=(min(file.height, 128), min(file.width, 128)))
    return bool(np.isin(values, (0, 255, 65535)).mean() > 0.9 and values.max() >= 255)


def _band_facts(file: Any, indexes: list[int]) -> dict[str, Any]:
    tags = [{k.lower(): v for k, v in (file.tags(i, "IMAGERY") | file.tags(i)).items()} for i in indexes]
    listed = {k.lower(): v for k, v in (file.tags(ns="ENVI") | file.tags()).items()}

    def per_band(*keys: str) -> np.ndarray | None:
        for key in keys:
            texts = [band[key] for band in tags] if all(key in band for band in tags) else [listed.get(key, "")]
            values = re.findall(r"\d+\.?\d*(?:[eE][-+]?\d+)?", " ".join(texts))
            if len(values) == len(indexes):
                return np.array(values, float)
        return None

    names, units = [file.descriptions[i - 1] for i in indexes], (listed | tags[0]).get("wavelength_units", "")
    facts = to_nanometres(per_band("wavelength", "wavelengths"), per_band("fwhm"), units)
    facts = facts or to_nanometres(per_band("central_wavelength_um"), per_band("fwhm"), "um") or described(names)
    if facts and "widths" not in facts and (widths := per_band("fwhm_um")) is not None and widths.all():
        facts["widths"] = 1000 * widths
    good, gain = per_band("bbl"), np.array(file.scales)[np.array(indexes) - 1]
    factor = float(listed.get("reflectance_scale_factor", 1)) or 1.0
    return facts | {
        "good": None if good is None else good != 0,
        "gain": gain / factor if (gain == 1).all() else gain,
        "offset": np.array(file.offsets)[np.array(indexes) - 1],
        "band_names": names if all(names) else None,
    }


def _describe(file: Any) -> Cube:
    indexes, flags = [i for i in file.indexes if not _is_alpha(file, i)], file.mask_flag_enums[0]
    masked = MaskFlags.per_dataset in flags and (MaskFlags.alpha not in flags or len(indexes) < file.count)
    cache, dtype = cache_for([file]), np.result_type(*file.dtypes)

    def values(start: int, stop: int) -> np.ndarray:
        window = Window(0, start, file.width, stop - start)
        with gdal(cache):
            if len(set(file.dtypes)) > 1:
                return np.stack([file.read(i, window=window) for i in indexes], 2, dtype=dtype)
            return file.read(indexes, window=window).transpose(1, 2, 0)

    def held(start: int, stop: int) -> np.ndarray:
        with gdal(cache):
            return file.read_masks(1, window=Window(0, start, file.width, stop - start)) > 0

    return Cube(
        (file.height, file.width, len(indexes)),
        dtype,
        values,
        "GeoTIFF" if file.driver == "GTiff" else f"{file.driver}, through GDAL",
        nodata=tuple({value for value in file.nodatavals if value is not None}),
        units=file.units[0] or "",
        place=place_of_raster(file),
        held=held if masked else None,
        **_band_facts(file, indexes),
    )
