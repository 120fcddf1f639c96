"""GeoTIFF, and whatever else GDAL opens, with what an ENVI header beside it says."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._common.errors import InputError
from ..cf import exposure_among
from ..cube import Cube, CubeFormat, Decoder, Georeference, Packing
from ..envi_header import Header, data_file, find_header
from ..quality import decoder_by_attributes
from ..reading import Choices
from ..sensors import FIRST_OFFSET_BASELINE
from ..source import File, date_in
from ..wavelengths import Wavelengths, named_wavelengths, partly_stated_wavelengths

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# The sizes of GDAL's cache of decoded blocks, in bytes. Its own default grows with the machine's memory.
_LEAST_CACHE = 48 << 20
_MOST_CACHE = 192 << 20
_SPARE_CACHE = 8 << 20
_GLIMPSED_SIDE = 128  # pixels each way that tell whether a band is alpha


@contextmanager
def gdal(cache: int = _LEAST_CACHE, **options: Any) -> Iterator[None]:
    """GDAL with a small block cache, and with no warning about images that are not on a map."""
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=cache, **options), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield


def cache_for(rasters: list["DatasetReader"]) -> int:
    """Room for one row of blocks of each raster, so that no block is decoded twice."""
    needed = _SPARE_CACHE
    for raster in rasters:
        block_height, block_width = raster.block_shapes[0]
        needed += block_height * (raster.width + block_width) * raster.count * np.dtype(raster.dtypes[0]).itemsize
    return min(max(needed, _LEAST_CACHE), _MOST_CACHE)


def window_of(raster: "DatasetReader", start: int, stop: int) -> tuple[tuple[int, int], tuple[int, int]]:
    return (start, stop), (0, raster.width)


def place_of_raster(raster: "DatasetReader") -> Georeference:
    crs = raster.crs.to_wkt() if raster.crs else None
    if not raster.transform.is_identity:
        return Georeference(crs, raster.transform.to_gdal())
    points, points_crs = raster.gcps
    if not points:
        return Georeference(crs)
    gcps = [[point.row, point.col, point.x, point.y, point.z or 0.0] for point in points]
    return Georeference(points_crs.to_wkt() if points_crs else None, gcps=gcps)


def _claims(file: File) -> bool:
    return True


def _read(file: File, choices: Choices) -> Cube:
    header_path = find_header(file)
    path = data_file(file.path) if header_path else file.path
    with ExitStack() as handles, gdal():
        cube = _describe(handles.enter_context(_open(path)))
        if header_path:
            cube = _with_header(cube, Header(header_path))
        cube.read(cube.rows - 1, cube.rows)  # A truncated file fails here, before any work.
        return replace(cube, path=path, close=handles.pop_all().close)


def _open(path: Path) -> "DatasetReader":
    import rasterio

    try:
        raster = rasterio.open(path.resolve())
    except rasterio.errors.RasterioIOError as error:
        if path.is_dir():
            raise InputError(
                f"The folder {path} holds neither a satellite product nor spectra. Name the cube's file."
            ) from None
        is_damaged = "not recognized" not in str(error) or path.suffix.lower() in (".tif", ".tiff")
        if is_damaged:
            raise
        raise InputError(
            f"{path} is in no format that is known here or to GDAL. If it is ENVI, its header {path.stem}.hdr is "
            "missing: put it beside the file. If it is an archive, unpack it."
        ) from None
    if not raster.count:
        raster.close()
        raise InputError(f"{path} holds several images. Save the reflectance as one file with gdal_translate.")
    return raster


def _with_header(cube: Cube, header: Header) -> Cube:
    listed = header.text("bands").strip()
    if listed not in ("", str(cube.bands)):
        raise InputError(
            f"It has {cube.bands} bands, and {header.path.name} beside it {listed:.20}. Correct or remove the header."
        )
    return header.describe(cube)


def _describe(raster: "DatasetReader") -> Cube:
    from rasterio.enums import MaskFlags

    colours = enumerate(raster.colorinterp, 1)
    alphas = [index for index, colour in colours if colour.name == "alpha" and _is_real_alpha(raster, index)]
    indexes = [index for index in raster.indexes if index not in alphas]
    cache = cache_for([raster])
    dtype = np.result_type(*raster.dtypes)

    window = partial(window_of, raster)

    def values(start: int, stop: int) -> np.ndarray:
        with gdal(cache):
            if len(set(raster.dtypes)) > 1:  # rasterio reads bands of different types only one by one.
                return np.stack([raster.read(index, window=window(start, stop)) for index in indexes], 2, dtype=dtype)
            return raster.read(indexes, window=window(start, stop)).transpose(1, 2, 0)

    def opaque(start: int, stop: int) -> np.ndarray:
        with gdal(cache):
            return raster.read(alphas[0], window=window(start, stop)) > 0

    def inside_mask(start: int, stop: int) -> np.ndarray:
        with gdal(cache):
            return raster.read_masks(1, window=window(start, stop)) > 0

    tags = _Tags(raster, indexes)
    cube = Cube(
        shape=(raster.height, raster.width, len(indexes)),
        dtype=dtype,
        read=values,
        format="GeoTIFF" if raster.driver == "GTiff" else f"{raster.driver}, through GDAL",
        place=place_of_raster(raster),
        band_names=[name or "" for name in tags.names] if any(tags.names) else None,
        good=tags.good_bands(),
        titles=tags.titles(),
        exposure=exposure_among(tags.of_file),
        decoders=tags.decoders(),
        was_offset=tags.was_offset(),
        date=date_in(tags.of_file.get("acquisitiondatetime", "")),
    )
    if alphas:
        cube = cube.with_mask(opaque)
    mask_kinds = raster.mask_flag_enums[0]
    if MaskFlags.per_dataset in mask_kinds and MaskFlags.alpha not in mask_kinds:
        cube = cube.with_mask(inside_mask)
    return cube.with_wavelengths(tags.wavelengths()).with_packing(tags.packing())


def _is_real_alpha(raster: "DatasetReader", index: int) -> bool:
    """GDAL calls the fourth band of any file of bytes alpha. A real one is opaque or clear nearly everywhere."""
    if raster.count == 1:
        return False
    values = raster.read(index, out_shape=(min(raster.height, _GLIMPSED_SIDE), min(raster.width, _GLIMPSED_SIDE)))
    return bool(values.max() > 0 and np.isin(values, (0, values.max())).mean() > 0.9)


class _Tags:
    """What a raster's tags and descriptions say about these of its bands."""

    def __init__(self, raster: "DatasetReader", indexes: list[int]) -> None:
        self.raster = raster
        self.indexes = indexes
        self.names = [raster.descriptions[index - 1] for index in indexes]
        self.of_bands = [_lower_keys(raster.tags(index, "IMAGERY") | raster.tags(index)) for index in indexes]
        self.of_file = _lower_keys(raster.tags(ns="IMAGERY") | raster.tags(ns="ENVI") | raster.tags())

    def per_band(self, *keys: str) -> np.ndarray | None:
        """A number to each band, from a tag on each of them or from a list among the file's tags. A few may be NaN."""
        for key in keys:
            if sum(key in band for band in self.of_bands) > len(self.indexes) / 2:
                text = " ".join(band.get(key, "nan") for band in self.of_bands)
            else:
                text = self.of_file.get(key, "")
            numbers = re.findall(r"\d+\.?\d*(?:[eE][-+]?\d+)?|\bnan\b", text)
            if len(numbers) == len(self.indexes):
                return np.array(numbers, float)
        return None

    def wavelengths(self) -> Wavelengths | None:
        units = (self.of_file | self.of_bands[0]).get("wavelength_units", "")
        widths = self.per_band("fwhm")
        found = (
            partly_stated_wavelengths(self.per_band("wavelength", "wavelengths"), widths, units)
            or partly_stated_wavelengths(self.per_band("central_wavelength_um"), widths, "um")
            or named_wavelengths(self.names)
        )
        if found is None or found.widths is not None:
            return found
        return partly_stated_wavelengths(found.centres, self.per_band("fwhm", "fwhm_um"), "nm")

    def titles(self) -> tuple[str, ...]:
        stated = self.of_file | self.of_bands[0]
        return tuple(
            stated[key] for key in ("units", "standard_name", "long_name", "tifftag_imagedescription") if key in stated
        )

    def decoders(self) -> dict[int, Decoder]:
        of_all = self.of_file if len(self.indexes) == 1 else {}
        found = (decoder_by_attributes(of_all | own) for own in self.of_bands)
        return {band: decoder for band, decoder in enumerate(found) if decoder}

    def was_offset(self) -> tuple[bool, ...]:
        baseline = self.of_file.get("processing_baseline", "")
        return (float(baseline) >= FIRST_OFFSET_BASELINE,) if re.fullmatch(r"\d+\.\d+", baseline) else ()

    def good_bands(self) -> np.ndarray | None:
        bad_band_list = self.per_band("bbl")
        return None if bad_band_list is None else bad_band_list != 0

    def packing(self) -> Packing:
        own = np.array(self.indexes) - 1
        gain = np.array(self.raster.scales)[own]
        if (gain == 1).all():
            gain /= float(self.of_file.get("reflectance_scale_factor", 1)) or 1.0
        nodata = tuple({value for value in self.raster.nodatavals if value is not None})
        return Packing(gain, np.array(self.raster.offsets)[own], nodata, units=self.raster.units[0] or "")


def _lower_keys(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


GDAL = CubeFormat(_claims, _read)
