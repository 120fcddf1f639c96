"""What satellite products share: a file to each band, files of quality flags, and metadata in XML."""

import re
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element, parse

import numpy as np

from ..._common.errors import InputError
from ..._common.remarks import noted
from ..cube import Cube, CubeFormat, Decoder, Georeference, Packing
from ..quality import with_cloud_flags
from ..reading import Choices
from ..sensors import SENSORS, sensor_wavelengths
from ..source import File
from .gdal import cache_for, gdal, place_of_raster, window_of

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

Files = dict[str, Path]  # One product's, by what they hold, in upper case: "B4", "QA_PIXEL", "METADATA".
_NO_BANDS = "No surface reflectance bands are beside it. Download the whole level 2 product."

_ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".7z", ".rar")


def group_files(paths: Iterable[Path], pattern: str) -> dict[str, Files]:
    """The files of each product. The pattern for their names has the groups `product` and `layer`."""
    products: dict[str, Files] = {}
    for path in sorted(paths):
        match = re.fullmatch(pattern, path.name, re.IGNORECASE)
        if match and not path.name.startswith("."):
            layer = re.sub("^B0", "B", match["layer"].upper())
            products.setdefault(match["product"] or "", {})[layer] = path
    return products


def choose_product(names: Iterable[str], file: File, choices: Choices) -> str:
    """The product that was chosen, or that the named file belongs to, or the folder's only one."""
    names = list(names)
    if choices.product in names:
        return choices.product
    if not file.is_folder:
        names = [name for name in names if file.path.name.startswith(name)] or names
    if not names:
        raise InputError(_NO_BANDS)
    if len(names) > 1:
        raise InputError(f"{file.folder} holds {names[0]} and {names[1]}. Name one's metadata file.")
    return names[0]


def read_xml(path: Path) -> Element:
    return parse(path).getroot()


def elements(root: Element, *tags: str) -> list[Element]:
    """The elements that have one of these tags, in any namespace and any case."""
    return [element for element in root.iter() if element.tag.rpartition("}")[2].lower() in tags]


def numbers_in(root: Element, *tags: str) -> list[float]:
    """The numbers that those elements hold, of which each may hold several."""
    return [float(number) for element in elements(root, *tags) for number in (element.text or "").split()]


class FlagFile(NamedTuple):
    path: Path
    decoder: Decoder
    layers: tuple[int, ...] = (1,)  # which of the file's bands hold flags, counted from 1


def stack_bands(files: Files, sensor: str, fills: tuple[float, ...]) -> Cube:
    """The sensor's bands among these files. `fills` are the stored values that stand for no data.

    They are put on the coarsest of their grids, so that all of a pixel's bands see the same ground.
    """
    names = [name for name in SENSORS[sensor].bands if name in files]
    if not names:
        raise InputError(_NO_BANDS)
    with ExitStack() as handles:
        rasters = [_open(files[name], handles) for name in names]
        coarsest = min(rasters, key=lambda raster: raster.width)
        place = place_of_raster(coarsest)
        for raster in rasters:
            _check_grid(raster, coarsest.shape, place)
        cache = cache_for(rasters)
        dtype = np.result_type(*(raster.dtypes[0] if raster.shape == coarsest.shape else "f4" for raster in rasters))

        def read(start: int, stop: int) -> np.ndarray:
            with gdal(cache):
                bands = [_averaged(raster, coarsest.width, fills, start, stop) for raster in rasters]
            return np.stack(bands, dtype=dtype).transpose(1, 2, 0)

        cube = Cube(
            shape=(*coarsest.shape, len(names)),
            dtype=dtype,
            read=read,
            files=tuple(files[name] for name in names),
            band_names=names,
            sensor=sensor,
            nodata=fills,
            place=place,
            remarks=noted(f"The bands {', '.join(names)} were stacked on a grid of {coarsest.res[0]:g} m."),
            close=handles.pop_all().close,
        )
    return cube.with_wavelengths(sensor_wavelengths(sensor, names))


def tagged_packing(path: Path) -> Packing:
    """The gain and the offset that a band's own file states."""
    with ExitStack() as handles:
        raster = _open(path, handles)
        return Packing(raster.scales[0], raster.offsets[0])


def with_flag_files(cube: Cube, flag_files: list[FlagFile]) -> Cube:
    """The cube, masked where these files say that the ground is hidden."""
    if not flag_files:
        cube.remarks.warn("The product's file of cloud flags is missing, so clouds are not masked. Put it back.")
        return cube
    with ExitStack() as handles:
        handles.callback(cube.close)
        for path, decoder, layers in flag_files:
            raster = _open(path, handles)
            _check_grid(raster, (cube.rows, cube.columns), cube.place)
            cube = with_cloud_flags(cube, path.name, partial(_flags, raster, layers, cube.columns), decoder)
        files = (*cube.files, *(flags.path for flags in flag_files))
        return replace(cube, files=files, close=handles.pop_all().close)


def _open(path: Path, handles: ExitStack) -> "DatasetReader":
    import rasterio

    with gdal():
        return handles.enter_context(rasterio.open(path.resolve()))


def _check_grid(raster: "DatasetReader", shape: tuple[int, int], place: Georeference) -> None:
    """The raster must start at the grid's corner, and be a whole number of times finer or coarser."""
    coarse, fine = sorted([raster.shape, shape])
    ratio = fine[0] // coarse[0]
    fits = fine == (coarse[0] * ratio, coarse[1] * ratio)
    if place.transform is not None and not raster.transform.is_identity:
        left, cell, _, top, _, _ = place.transform
        fits &= abs(raster.transform.c - left) + abs(raster.transform.f - top) <= abs(cell) / 2
    if not fits:
        name = Path(raster.name).name
        raise InputError(f"{name} does not cover the same ground as the other bands. Download the product again.")


def _averaged(raster: "DatasetReader", columns: int, fills: tuple[float, ...], start: int, stop: int) -> np.ndarray:
    """Rows of a band on a grid with so many columns, each cell the mean of the finer ones in it."""
    ratio = raster.width // columns
    block = raster.read(1, window=window_of(raster, ratio * start, ratio * stop))
    if ratio == 1:
        return block
    parts = [block[down::ratio, across::ratio] for down in range(ratio) for across in range(ratio)]
    mean = np.asarray(np.mean(parts, 0, np.float32))
    for fill in fills:  # One missing or saturated part spoils the cell.
        mean[np.any([part == fill for part in parts], 0)] = fill
    return mean


def _flags(raster: "DatasetReader", layers: tuple[int, ...], columns: int, start: int, stop: int) -> np.ndarray:
    """Rows of flags on a grid with so many columns. Of several layers, the highest flag counts."""
    if raster.width >= columns:
        ratio = raster.width // columns
        window = window_of(raster, ratio * start, ratio * stop)
        return raster.read(layers, window=window).max(0)[::ratio, ::ratio]
    ratio = columns // raster.width
    own_rows = np.arange(start, stop) // ratio
    first = int(own_rows[0])
    window = window_of(raster, first, int(own_rows[-1]) + 1)
    return raster.read(layers, window=window).max(0)[own_rows - first].repeat(ratio, 1)


def _is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ENDINGS)


def _claims_archive(file: File) -> bool:
    if not file.is_folder:
        return _is_archive(file.path)
    visible = [path for path in file.path.iterdir() if not path.name.startswith(".")]
    return bool(visible) and all(map(_is_archive, visible))


def _read_archive(file: File, choices: Choices) -> Cube:
    what = "holds only zipped or packed archives" if file.is_folder else "is a zipped or packed archive"
    raise InputError(f"{file.path} {what}. Unpack it, and name the product's folder or its image.")


ARCHIVE = CubeFormat(_claims_archive, _read_archive, takes=("variable", "band_axis"))
