"""A result's folder, all of it or none, and what a run on several cubes writes beside their folders."""

import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError
from .._common.files import naming_a_full_disk, writable
from .._results import store
from .._results.data import ResultData
from .._results.manifest import Table
from .._results.privacy import for_folder
from .layers import ChangeLayers, LayeredResult, by_date
from .report import page
from .report.spectra import preview_residual
from .tables import write_endmembers, write_pixels, write_records, write_unexplained


@dataclass(frozen=True)
class _GdalFiles:
    """A file to each layer, through GDAL. Each date of a stack has a folder of them."""

    driver: str
    suffix: str

    def write(self, layered: LayeredResult, folder: Path) -> None:
        from .raster import write_raster

        for label, dated in layered.by_date().items():
            (folder / label).mkdir(exist_ok=True)
            for layer in dated.layers.values():
                write_raster(dated, layer, folder / label / f"{layer.name}{self.suffix}", self.driver)

    def combine(self, results: dict[str, LayeredResult], root: Path, as_one: bool = False) -> None:
        from .raster import write_mosaics

        write_mosaics(by_date(results), root, self.suffix, as_one)


class _Zarr:
    """One store for all layers."""

    name = "maps.zarr"

    def write(self, layered: LayeredResult, folder: Path) -> None:
        from .zarr_store import write_zarr

        write_zarr(list(layered.by_date().values()), folder / self.name)

    def combine(self, results: dict[str, LayeredResult], root: Path, as_one: bool = False) -> None:
        from .zarr_store import write_series

        write_series(list(by_date(results).values()), root / self.name)


# `write` fills one result's folder. `combine` adds what joins several results, which are in folders of `root`.
# With `as_one` they are tiles of one picture, whatever their dates.
FORMATS: dict[str, _GdalFiles | _Zarr] = {
    "geotiff": _GdalFiles("GTiff", ".tif"),
    "envi": _GdalFiles("ENVI", ".img"),
    "zarr": _Zarr(),
}


def check_format(name: str) -> None:
    """Refuse, before any work, a format that could not be written."""
    if name not in FORMATS:
        raise InputError(f"format is {name!r}. Choose one of {', '.join(FORMATS)}.")
    if name == "zarr" and find_spec("zarr") is None:
        raise InputError("The format zarr needs the package zarr. Run pip install 'zarr>=3', or choose geotiff.")


def save(result: ResultData, target: Path, format: str | None) -> None:
    if format is not None:
        check_format(format)
    with whole_folder(target) as partial:
        write_result(result, partial, format)


@contextmanager
def whole_folder(target: Path) -> Iterator[Path]:
    """Where to write it, which is beside its place. It is moved there when it is whole."""
    store.refuse_occupied(target)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    with writable(target):
        partial.mkdir(parents=True)
    try:
        with naming_a_full_disk(partial):
            yield partial
        _move_into_place(partial, target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _move_into_place(partial: Path, target: Path) -> None:
    if not target.exists():
        partial.rename(target)
        return
    # An empty folder may be a mount point, or someone's working directory, so it stays and is filled.
    store.refuse_occupied(target)
    manifest_last = sorted(partial.iterdir(), key=lambda file: file.name == store.MANIFEST)
    for file in manifest_last:
        shutil.move(file, target / file.name)


def write_result(
    result: ResultData,
    folder: Path,
    format: str | None = None,
    streamed: dict[str, Any] | None = None,
    in_run: bool = False,
) -> None:
    """Fill the folder, and end with its manifest.

    `streamed` holds the arrays that are in the folder already, to be read with their pixels in one axis.
    """
    result = for_folder(result, folder)
    layered = LayeredResult(result, streamed)
    if "residual" not in layered.arrays:
        layered.arrays["residual"] = preview_residual(layered)
    for name, array in layered.arrays.items():
        if name not in (streamed or ()):
            np.save(folder / f"{name}.npy", array, allow_pickle=False)

    write_endmembers(layered, folder / "endmembers.csv")
    write_unexplained(layered, folder / "unexplained.csv")
    if layered.is_image:
        FORMATS[format or result.manifest.map_format].write(layered, folder)
    else:
        write_pixels(layered, folder / "abundances.csv")
    page.write_report({"": layered}, folder / "report.html", in_run)

    shapes = {name: array.shape for name, array in layered.arrays.items()}
    store.write_manifest(folder, result.manifest, shapes)


def write_collection(root: Path, folders: Iterable[str]) -> None:
    """`folders` name the finished results in `root`, which one unmixer made."""
    results = {folder: LayeredResult.from_folder(root / folder) for folder in folders}
    images = {folder: layered for folder, layered in results.items() if layered.is_image}
    if len(images) > 1:
        FORMATS[next(iter(images.values())).manifest.map_format].combine(images, root)
    page.write_report(results, root / "report.html")


def write_change(
    results: dict[str, LayeredResult],
    visits: dict[str, list[str]],
    changes: Mapping[str, ChangeLayers],
    rows: Table,
    notes: list[str],
    root: Path,
) -> None:
    """Beside the folders of the `results`: each of the `changes` in its folder, their table, and last their report.

    `visits` names the results of the dates "before" and "after", in the order of the changes.
    """
    first = next(iter(changes.values()))
    files = FORMATS[first.manifest.map_format]
    for folder, change in changes.items():
        (root / folder).mkdir(exist_ok=True)
        if change.is_image:
            files.write(change, root / folder)
        else:
            write_pixels(change, root / folder / "difference.csv")
    if first.is_image and len(changes) > 1:
        files.combine(dict(changes), root, as_one=True)
    write_records(root / "change.csv", rows)
    compared = page.DateComparison(visits, dict(zip(visits["after"], changes.values(), strict=True)), rows, notes)
    page.write_report(results, root / "report.html", compared=compared)
