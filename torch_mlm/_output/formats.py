"""The formats in which maps are written. Each loads its library only when it is used."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from .._layers import LayeredResult, by_date


@dataclass(frozen=True)
class _Rasters:
    """A file to each layer, through GDAL. Each date of a stack has a folder of them."""

    driver: str
    suffix: str

    def write(self, layered: LayeredResult, folder: Path) -> None:
        from .raster import write_raster

        for label, dated in layered.by_date().items():
            (folder / label).mkdir(exist_ok=True)
            for layer in dated.layers.values():
                write_raster(dated, layer, folder / label / f"{layer.name}{self.suffix}", self.driver)

    def combine(self, results: dict[str, LayeredResult], root: Path) -> None:
        from .vrt import write_mosaics

        write_mosaics(by_date(results), root, self.suffix)


class _Zarr:
    """One store for all layers."""

    name = "maps.zarr"

    def write(self, layered: LayeredResult, folder: Path) -> None:
        from .zarr_store import write_zarr

        write_zarr(list(layered.by_date().values()), folder / self.name)

    def combine(self, results: dict[str, LayeredResult], root: Path) -> None:
        from .zarr_store import write_series

        write_series(list(by_date(results).values()), root / self.name)


# `write` fills one result's folder. `combine` adds what joins several results, which are in folders of `root`.
FORMATS: dict[str, _Rasters | _Zarr] = {
    "geotiff": _Rasters("GTiff", ".tif"),
    "envi": _Rasters("ENVI", ".img"),
    "zarr": _Zarr(),
}


def check_format(name: str) -> None:
    """Refuse, before any work, a format that could not be written."""
    if name not in FORMATS:
        raise ValueError(f"format is {name!r}. Choose one of {', '.join(FORMATS)}.")
    if name == "zarr" and find_spec("zarr") is None:
        raise ValueError("The format zarr needs the package zarr. Run pip install 'zarr>=3', or choose geotiff.")
