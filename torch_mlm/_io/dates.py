"""Sources that hold several dates, taken apart into one source to each."""

from contextlib import closing
from pathlib import Path
from typing import Any

from .._common.errors import reading
from .._common.files import as_path, is_path
from .cubes import format_of, labelled, open_cube
from .reading import Reading
from .source import File, OneDate, date_in

_STACK_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5", ".zarr")  # of the formats that name their axes
_IMAGE_SUFFIXES = (".tif", ".tiff", ".hdr", ".nc", ".h5", ".he5", ".vrt")


def split_dates(source: Any, settings: Reading) -> list[Any]:
    """A source to each date, all of which `Input` can open. A source that has only one comes back as it is.

    The steps of a stack keep their order. A folder's products or images come in order of date.
    """
    return [step for part in split_folder(source) for step in _steps(part, settings)]


def split_folder(source: Any) -> list[Any]:
    """A source to each of a folder's products or dated images. Anything else comes back as it is."""
    if not is_path(source) or not as_path(source).is_dir():
        return [source]
    with reading(as_path(source)):
        return _parts_of_folder(File(as_path(source))) or [source]


def _steps(source: Any, settings: Reading) -> list[Any]:
    if not (labelled.is_labelled(source) or (is_path(source) and as_path(source).suffix.lower() in _STACK_SUFFIXES)):
        return [source]
    with closing(open_cube(source, settings.choices)) as cube:
        if cube.stack is None:
            return [source]
        return [OneDate(source, date, step=step) for step, date in enumerate(cube.stack.dates)]


def _parts_of_folder(folder: File) -> list[Any]:
    """Its products, whether their files lie together or each in a folder of its own, or else its dated images."""
    if products := format_of(folder).products:
        names = sorted(products(folder.path), key=lambda name: date_in(name) or "")
        return [OneDate(folder.path, date_in(name), product=name) for name in names] if len(names) > 1 else []
    inside = sorted(path for path in folder.path.iterdir() if not path.name.startswith("."))
    parts = [path for path in inside if path.is_dir() and format_of(File(path)).products]
    parts = parts or _dated_images(inside)
    return sorted(parts, key=lambda path: date_in(path.name) or "")


def _dated_images(paths: list[Path]) -> list[Path]:
    """The images, if their names all give dates and no two the same. Files of one date may be bands, or masks."""
    images = {path.stem: path for path in paths if path.suffix.lower() in _IMAGE_SUFFIXES}
    dates = {date_in(stem) for stem in images}
    return list(images.values()) if None not in dates and len(dates) == len(images) > 1 else []
