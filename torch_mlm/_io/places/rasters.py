"""The names that a raster's file gives to its class codes."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..._common.errors import InputError, reading
from ..._common.files import as_path, is_path
from ..columns import from_fields
from ..cube import Cube, Georeference
from ..cubes import open_cube
from ..reading import Choices
from ..source import as_numpy
from .cover import Cover, Places
from .grid import Grid, spanned_area

# A pixel is probed at up to so many points each way. That is exact for 1 m under 30 m, and close for anything finer.
_MOST_PROBES = 32
_PROBES_AT_ONCE = 1 << 19
_NUDGE = 1e-6  # Puts a probe that falls on the side of a cell always on the same side of it, whatever the rounding.


class Raster(NamedTuple):
    """A side image, whole and as it is stored."""

    values: np.ndarray  # (pixels, bands)
    known: np.ndarray  # (pixels,), False where it has no data
    grid: Grid
    cube: Cube | None = None  # its file's metadata, if it has a file

    @property
    def legend(self) -> dict[int, str]:
        """The names that its file gives to its codes."""
        return _read_legend(self.cube.path) if self.cube and self.cube.path else {}


def read_raster(source: Any, like: Grid) -> Raster:
    """From a file or an array. An array has the pixels of `like`, with or without a last axis of bands."""
    if is_path(source) and as_path(source).suffix.lower() == ".npy":
        with reading(as_path(source)):
            source = np.load(as_path(source), allow_pickle=False)
    if is_path(source) or _is_labelled_map(source):
        return _from_cube(open_cube(source, Choices()))
    values = as_numpy(source, "The image")
    pixel_axes = _squeezed(*(values.shape if values.size == like.size else values.shape[:-1]))
    transposed = len(pixel_axes) > 1 and like.columns > 1 and pixel_axes[-1] != like.columns
    if math.prod(pixel_axes) != like.size or transposed:
        raise InputError(
            f"The image has {like.rows} × {like.columns} pixels, but what is laid on it has shape {values.shape}. "
            "Give an array of the same size, with any materials in its last axis."
        )
    values = values.reshape(like.size, -1)
    return Raster(values, (values == values).any(1), Grid(Georeference(), like.rows, like.columns))


def _squeezed(*shape: int) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _is_labelled_map(source: Any) -> bool:
    """A DataArray with bands and map coordinates."""
    return {"x", "y"} <= set(getattr(source, "coords", ())) and source.ndim == 3


def _from_cube(cube: Cube) -> Raster:
    try:
        values = cube.read(0, cube.rows).reshape(-1, cube.bands)
        known = ((values == values) & ~np.isin(values, cube.nodata)).any(1)
        if cube.unmasked:
            known &= cube.unmasked(0, cube.rows).ravel()
    finally:
        cube.close()
    return Raster(values, known, Grid.of(cube), cube)


def _by_map(source: Grid, target: Grid) -> bool:
    """Whether one is laid on the other by their maps. Otherwise it is pixel on pixel."""
    if source.on_map and target.on_map:
        return not source.same_as(target)
    if (source.rows, source.columns) != (target.rows, target.columns):
        raise InputError(
            f"The image has {target.rows} × {target.columns} pixels, and the one laid on it {source.rows} × "
            f"{source.columns}. Give one of the same size, or put both on a map."
        )
    return False


def fineness(source: Grid, target: Grid) -> float:
    """How many of the source's pixels span one of the target's."""
    if not _by_map(source, target):
        return 1.0
    area = spanned_area(*target.to_grid(source, *target.middle_cell()))
    return math.sqrt(area) if 0 < area < math.inf else 1.0


def _probed(source: Grid, target: Grid, rows: range, probes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some pixels of the target at a time, with (pixels, probes²) of the source's that lie under them, or −1."""
    pixels = target.pixels_of(rows)
    if not _by_map(source, target):
        yield pixels, pixels[:, None]
        return
    steps = (np.arange(probes) + 0.5) / probes - 0.5 + _NUDGE
    step_across, step_down = (step.ravel() for step in np.meshgrid(steps, steps))
    across, down = target.centres(pixels)
    # The target's pixels are looked up in the source, and not the reverse: a source may span the globe.
    source_across, source_down = target.to_grid(source, across, down)
    height, width = source.cells
    reach = fineness(source, target)
    near = (np.abs(source_down - height / 2) < height / 2 + reach) & (
        np.abs(source_across - width / 2) < width / 2 + reach
    )
    if not near.any():
        return
    for part in np.array_split(np.flatnonzero(near), math.ceil(near.sum() * probes**2 / _PROBES_AT_ONCE)):
        positions = target.to_grid(source, across[part, None] + step_across, down[part, None] + step_down)
        yield pixels[part], source.pixel_at(*positions)


def overlay(source: Grid, target: Grid, rows: range) -> Iterator[Cover]:
    """What the source's pixels, as places, cover of the target's, in parts. A pair may be listed more than once."""
    probes = min(max(math.ceil(fineness(source, target) - 0.01), 1), _MOST_PROBES)
    for pixels, under in _probed(source, target, rows, probes):
        cover = Cover.whole(under.ravel(), np.where(under >= 0, pixels[:, None], -1).ravel())
        yield cover._replace(weight=cover.weight / probes**2)


def lay(values: np.ndarray, source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """An image's values (rows, columns, ...) at the centres of the target's pixels, and which of those it reaches."""
    flat = values.reshape(source.size, *values.shape[2:])
    laid = np.zeros((target.size, *flat.shape[1:]), values.dtype)
    reached = np.zeros(target.size, bool)
    for rows in target.strips():
        for pixels, under in _probed(source, target, rows, probes=1):
            inside = under[:, 0] >= 0
            laid[pixels[inside]] = flat[under[inside, 0]]
            reached[pixels[inside]] = True
    shape = target.rows, target.columns
    return laid.reshape(*shape, *flat.shape[1:]), reached.reshape(shape)


class Labels(Places):
    """Each code of a raster is one place, made of all the pixels that hold it."""

    has_own_fields = False

    def __init__(self, grids: Sequence[Grid], raster: Raster, codes: np.ndarray, names: Sequence[str]) -> None:
        """`codes` rise. A raster that is on no map lies on the first image."""
        super().__init__(grids, len(codes), from_fields({"name": names}))
        self.raster = raster
        self.codes = codes

    def _cover(self, image: int, rows: range) -> Cover:
        grid = self.grids[image]
        if not lies_on(self.raster.grid, grid, self.grids[0]) or not self.count:
            return Cover.joined([])
        return Cover.joined([self._by_code(part) for part in overlay(self.raster.grid, grid, rows)])

    def _by_code(self, cover: Cover) -> Cover:
        values = self.raster.values[cover.place, 0]
        place = np.searchsorted(self.codes, values).clip(max=self.count - 1)
        labelled = self.raster.known[cover.place] & (self.codes[place] == values)
        pairs, pair = np.unique((cover.pixel * self.count + place)[labelled], return_inverse=True)
        weight = np.bincount(pair, cover.weight[labelled], len(pairs))
        return Cover(pairs % self.count, pairs // self.count, weight, weight > 0.5)


def lies_on(source: Grid, target: Grid, home: Grid) -> bool:
    """Whether a raster can be laid on an image. One that is on no map belongs to `home`."""
    return (source.on_map and target.on_map) or target.shows(home)


def codes_of(raster: Raster) -> np.ndarray | None:
    """The distinct values of a raster of one band, if they are all whole numbers."""
    if raster.values.shape[1] != 1:
        return None
    codes = np.unique(raster.values[raster.known])
    return codes if codes.dtype.kind in "biu" or (codes == codes.round()).all() else None


def read_label_image(source: Any, grids: Sequence[Grid], noun: str) -> Labels:
    """A label image, of words or of whole numbers with 0 for none. Without a legend, 3 is named `noun` 3."""
    raster = read_raster(source, grids[0])
    if raster.values.dtype.kind in "OU":
        words = raster.values[:, 0].tolist()
        numbers = {word: number for number, word in enumerate(dict.fromkeys(filter(None, words)), 1)}
        raster = raster._replace(values=np.array([[numbers.get(word, 0)] for word in words]))
        return Labels(grids, raster, np.array(list(numbers.values())), list(map(str, numbers)))
    codes = codes_of(raster)
    if codes is None:
        raise InputError(
            f"A label image has one band of whole numbers, with 0 for no {noun}, but this one has fractions or "
            "several bands."
        )
    codes = codes[codes > 0]
    legend = raster.legend
    return Labels(grids, raster, codes, [legend.get(int(code), f"{noun} {int(code)}") for code in codes])


def _read_legend(path: Path) -> dict[int, str]:
    """From GDAL's category names, which are also ENVI's class names, or from an attribute table. It may be empty."""
    import rasterio.shutil
    from rasterio.errors import RasterioIOError

    from ..cubes.gdal import gdal

    # rasterio has no call for either, but GDAL lists both when it describes a file as a VRT.
    try:
        with gdal(), rasterio.open(path.resolve()) as file, rasterio.MemoryFile(ext=".vrt") as memory:
            rasterio.shutil.copy(file, memory.name, driver="VRT")
            described = ElementTree.fromstring(memory.read())
    except RasterioIOError:  # One of our own readers opened it.
        return {}
    categories = {code: item.text for code, item in enumerate(described.iter("Category")) if item.text}
    return categories or _from_attributes(described)


def _from_attributes(described: ElementTree.Element) -> dict[int, str]:
    """The first column of text names the codes in the column Value, or else the rows' numbers."""
    gdal_string = "2"
    fields = list(described.iter("FieldDefn"))
    titles = [field.findtext("Name", "").lower() for field in fields]
    types = [field.findtext("Type") for field in fields]
    if gdal_string not in types:
        return {}
    legend = {}
    for number, row in enumerate(described.iter("Row")):
        cells = [cell.text or "" for cell in row]
        code = int(float(cells[titles.index("value")])) if "value" in titles else number
        legend[code] = cells[types.index(gdal_string)]
    return {code: name for code, name in legend.items() if name}
