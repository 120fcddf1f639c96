"""What satellite products share: a file to each band, and one of quality flags."""

import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio.windows import Window

from ..cube import Cube
from ..sensors import SENSORS
from ..source import File
from .gdal import cache_for, gdal, place_of_raster

Clear = Callable[[np.ndarray], np.ndarray]  # from quality flags to where the ground is seen


def product_files(file: File, pattern: str, paths: Iterable[Path]) -> dict[str, Path]:
    """The files of one product, by the pattern's second group. Its first is the product's name."""
    products: dict[str, dict[str, Path]] = {}
    for path in sorted(paths):
        if (found := re.fullmatch(pattern, path.name, re.IGNORECASE)) and not path.name.startswith("."):
            products.setdefault(found[1], {})[found[2].upper()] = path
    named = [name for name in products if not file.is_folder and file.path.name.startswith(name)] or list(products)
    if len(named) > 1:
        raise ValueError(f"{file.folder} holds {named[0]} and {named[1]}. Name one's metadata file.")
    if not named:
        raise ValueError("No surface reflectance bands are beside it. Download the whole level 2 product.")
    return products[named[0]]


def elements(root: Any, *tags: str) -> list[Any]:
    """In any namespace and any case."""
    return [item for item in root.iter() if item.tag.rpartition("}")[2].lower() in tags]


def read_xml(path: Path) -> Any:
    return ElementTree.parse(path).getroot()


def _on_grid(file: Any, shape: tuple[int, int], start: int, stop: int, fill: float | None) -> np.ndarray:
    """Rows of a grid that is a whole number of times coarser or finer than the file's. Flags have no `fill`."""
    if file.width < shape[1]:
        k = shape[1] // file.width
        block = file.read(1, window=Window(0, start // k, file.width, -(-stop // k) - start // k))
        return block.repeat(k, 0).repeat(k, 1)[start % k :][: stop - start]
    k = file.width // shape[1]
    block = file.read(1, window=Window(0, k * start, file.width, k * (stop - start)))
    parts = [block[i::k, j::k] for i in range(k) for j in range(k)]
    if k == 1 or fill is None:
        return parts[0]
    return np.where(np.any([part == fill for part in parts], 0), fill, np.mean(parts, 0, np.float32))


def _open_all(paths: Iterable[Path], handles: ExitStack) -> list[Any]:
    with gdal():
        return [handles.enter_context(rasterio.open(path.resolve())) for path in paths]


def _check_grid(file: Any, shape: tuple[int, int], corner: tuple[float, ...] | None) -> None:
    (small, low), (large, high) = sorted([file.shape, shape])
    moved = (
        corner
        and not file.transform.is_identity
        and abs(file.transform.c - corner[0]) + abs(file.transform.f - corner[3]) > abs(corner[1]) / 2
    )
    if large % small or high != low * (large // small) or moved:
        raise ValueError(
            f"{Path(file.name).name} does not cover the same ground as the other bands. Download the product again."
        )


def with_flags(cube: Cube, flags: dict[Path, Clear]) -> Cube:
    """The cube, masked where these files of flags say that the ground is hidden."""
    if not flags:
        cube.warnings.append("The product's file of cloud flags is missing, so clouds are not masked. Put it back.")
        return cube
    with ExitStack() as handles:
        handles.callback(cube.close)
        files, shape = _open_all(flags, handles), (cube.rows, cube.columns)
        for file in files:
            _check_grid(file, shape, cube.place.transform)

        def held(start: int, stop: int) -> np.ndarray:
            return np.all(
                [clear(_on_grid(f, shape, start, stop, None)) for f, clear in zip(files, flags.values(), strict=True)],
                0,
            )

        cube.notes.append(f"Clouds and their shadows are masked by the product's {', '.join(p.name for p in flags)}.")
        cube.held, cube.files, cube.close = held, (*cube.files, *flags), handles.pop_all().close
    return cube


def stack(bands: dict[str, Path], sensor: str, fill: float, **facts: Any) -> Cube:
    """The sensor's bands among these, on the coarsest of their grids, so that all of a pixel's see the same ground."""
    names = [name for name in SENSORS[sensor] if name in bands]
    if not names:
        raise ValueError("No surface reflectance bands are beside it. Download the whole level 2 product.")
    with ExitStack() as handles:
        files = _open_all((bands[name] for name in names), handles)
        grid, cache = min(files, key=lambda file: file.width), cache_for(files)
        dtype = np.result_type(*(file.dtypes[0] if file.shape == grid.shape else "f4" for file in files))
        for file in files:
            _check_grid(file, grid.shape, place_of_raster(grid).transform)

        def read(start: int, stop: int) -> np.ndarray:
            with gdal(cache):
                return np.stack([_on_grid(f, grid.shape, start, stop, fill) for f in files], dtype=dtype).transpose(
                    1, 2, 0
                )

        cube = Cube((*grid.shape, len(names)), dtype, read, nodata=(fill,), place=place_of_raster(grid), **facts)
        cube.wavelengths, cube.widths = np.array([SENSORS[sensor][name] for name in names], float).T
        cube.band_names, cube.sensor, cube.files = names, sensor, tuple(bands[name] for name in names)
        cube.notes.append(f"The bands {', '.join(names)} were stacked on a grid of {grid.res[0]:g} m.")
        cube.close = handles.pop_all().close
    return cube
