"""GeoTIFF cubes, through rasterio."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from .cube import Cube, Place, to_nanometres

_WAVELENGTH = re.compile(r"(\d+(?:\.\d+)?)\s*(?:nm|nanomet|[uµμ]m|micro)|^\s*(\d+\.\d+|\d{3,5})\s*$", re.IGNORECASE)


@contextmanager
def gdal(**options: Any) -> Iterator[None]:
    """With a small block cache, and no warning about images that are not on a map."""
    with rasterio.Env(GDAL_CACHEMAX=48 << 20, **options), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield


def _per_band(file: Any, indexes: list[int], *keys: str) -> list[float] | None:
    """One value to a band, from the bands' tags or from a list in the file's."""
    tags = [{k.lower(): v for k, v in (file.tags(i, "IMAGERY") | file.tags(i)).items()} for i in indexes]
    listed = {k.lower(): v for k, v in (file.tags(ns="ENVI") | file.tags()).items()}
    for key in keys:
        texts = [band[key] for band in tags] if all(key in band for band in tags) else [listed.get(key, "")]
        values = re.findall(r"\d+\.?\d*(?:[eE][-+]?\d+)?", " ".join(texts))
        if len(values) == len(indexes):
            return [float(value) for value in values]
    return None


def open_geotiff(path: Path) -> Cube:
    with gdal():
        file = rasterio.open(path.resolve(), driver="GTiff")
        indexes = [i for i, colour in zip(file.indexes, file.colorinterp, strict=True) if colour != ColorInterp.alpha]
        wavelengths = _per_band(file, indexes, "wavelength", "wavelengths", "central_wavelength_um")
        described = [_WAVELENGTH.search(file.descriptions[i - 1] or "") for i in indexes]
        if wavelengths is None and all(described):
            wavelengths = [float(found[1] or found[2]) for found in described if found]
        good, chosen = _per_band(file, indexes, "bbl"), np.array(indexes) - 1
        factor = float({k.lower(): v for k, v in file.tags().items()}.get("reflectance_scale_factor", 1)) or 1.0
        gain = np.array(file.scales)[chosen]
        place = Place(
            file.crs.to_wkt() if file.crs else None, None if file.transform.is_identity else file.transform.to_gdal()
        )
        masked = MaskFlags.per_dataset in file.mask_flag_enums[0]
        facts = to_nanometres(wavelengths, _per_band(file, indexes, "fwhm", "fwhm_um"))

    def read(start: int, stop: int) -> np.ndarray:
        with gdal():
            return file.read(indexes, window=Window(0, start, file.width, stop - start)).transpose(1, 2, 0)

    def held(start: int, stop: int) -> np.ndarray:
        with gdal():
            return file.read_masks(1, window=Window(0, start, file.width, stop - start)) > 0

    cube = Cube(
        (file.height, file.width, len(indexes)),
        np.dtype(file.dtypes[0]),
        read,
        "GeoTIFF",
        good=None if good is None else np.array(good) != 0,
        gain=gain / factor if (gain == 1).all() else gain,
        offset=np.array(file.offsets)[chosen],
        nodata=() if file.nodata is None else (file.nodata,),
        units=file.units[0] or "",
        place=place,
        held=held if masked else None,
        **facts,
    )
    read(file.height - 1, file.height)  # A truncated file fails here, before any work.
    return cube
