"""Which kind of source holds some places, and what they are named."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from ..._common.errors import InputError, reading
from ..._common.files import as_path, is_path
from ..columns import is_table, key, read_columns
from .cover import Places
from .grid import Grid
from .named import from_dict
from .rasters import read_label_image
from .shapes import VECTOR_SUFFIXES, from_frame, read_vectors
from .tables import NEEDS_COORDINATES, has_coordinates, place_rows

_NAMING_TITLES = ("name", "class", "label", "material", "classname", "class name", "type")


def _file_and_layer(source: Any) -> tuple[Path, str | None]:
    """A layer is named as in plots.gpkg#2022."""
    path = as_path(source)
    file, _, layer = str(path).rpartition("#")
    if not path.exists() and Path(file).suffix.lower() in VECTOR_SUFFIXES:
        return Path(file), layer
    return path, None


def is_vector(source: Any) -> bool:
    if is_path(source):
        return _file_and_layer(source)[0].suffix.lower() in VECTOR_SUFFIXES
    return hasattr(source, "geometry") and hasattr(source, "crs")


def is_placed(source: Any) -> bool:
    """Whether measured fractions say where they lie. A table without coordinates, an array or its file do not."""
    if is_vector(source):
        return True
    if is_table(source):
        return has_coordinates(read_columns(source))
    return is_path(source) and as_path(source).suffix.lower() != ".npy"


def naming_file(source: Any) -> AbstractContextManager[None]:
    """So that an error says which file it is about."""
    return reading(as_path(source)) if is_path(source) else nullcontext()


def read_features(source: Any, grids: Sequence[Grid], crs: Any, home: Grid | None = None) -> Places:
    """The rows of a table or the features of a vector file."""
    if not is_vector(source):
        return place_rows(read_columns(source), grids, crs, home)
    if not is_path(source):
        return from_frame(source, grids, crs)
    path, layer = _file_and_layer(source)
    path.stat()  # GDAL would call a missing file damaged.
    return read_vectors(path.resolve(), grids, crs, layer)


def read_places(source: Any, grids: Sequence[Grid], noun: str, crs: Any = None) -> Places:
    """From a table, a vector file, a label image or a dict. What is on no map lies on the first image.

    `noun` is what they are to the user, such as "region". `crs` is for a source that states none.
    """
    with naming_file(source):
        if is_vector(source):
            return read_features(source, grids, crs)
        if isinstance(source, Mapping):
            return from_dict(source, grids, noun)
        if not is_table(source):
            return read_label_image(source, grids, noun)
        table = read_columns(source)
        if not has_coordinates(table):
            raise InputError(NEEDS_COORDINATES)
        return place_rows(table, grids, crs, home=grids[0])


def names_of(places: Places, column: str | None, noun: str, setting: str) -> list[str]:
    """Each place's name, from the `column` that `setting` asked for, or else from the one that plainly holds names."""
    fields = places.fields
    if not places.has_own_fields:  # The column that was asked for may be a library's.
        column = None
    titles = [title for title in ([key(column)] if column else (noun, *_NAMING_TITLES)) if title in fields]
    worded = [title for title, field in fields.items() if any(field.cells) and not field.is_numeric]
    if not titles and (column or len(worded) > 1):
        listed = ", ".join(field.title for field in fields.values())
        raise InputError(f"It is unclear which of {listed} names the {noun}s. Set {setting} to one.")
    titles = titles or worded
    cells = fields[titles[0]].cells if titles else [""] * places.count
    return [" ".join(cell.split()) or f"{noun} {number}" for number, cell in enumerate(cells, 1)]
