"""`python -m torch_mlm.lightning fit --config configs/autoencoder.yaml`, and `predict`, which writes maps."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_mlm._common.errors import InputError
from torch_mlm._common.files import write_new_file
from torch_mlm._io.cube import Georeference
from torch_mlm._io.cubes.gdal import gdal
from torch_mlm._results.store import refuse_occupied

from . import CubeDataModule, MultilinearAutoencoder


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str, default="maps", help="The new or empty folder that predict writes.")

    def predict(
        self, model: MultilinearAutoencoder, datamodule: CubeDataModule, ckpt_path: str | None = None, **_: Any
    ) -> None:
        """Each map is a .npy file, and for an image also a GeoTIFF. Several cubes get a numbered folder each."""
        out = Path(self.config["predict"]["out"])
        try:
            if ckpt_path is None:
                raise InputError("predict needs a trained network. Name its checkpoint with --ckpt_path.")
            refuse_occupied(out)
            network = model._as_in(torch.load(ckpt_path, map_location="cpu", weights_only=True))
            _write_maps(network, datamodule, out)
        except (InputError, OSError) as error:
            raise SystemExit(str(error)) from None
        print(f"The maps are in {out}.")


def _write_maps(network: MultilinearAutoencoder, data: CubeDataModule, out: Path) -> None:
    reading = {name: value for name, value in vars(data.reading).items() if value is not None}
    cubes = data.cubes
    for number, (source, item) in enumerate(zip(cubes.sources, cubes.items, strict=True), 1):
        A, unknowns = network.unmix(source, **reading)
        maps = {"abundances": A} | (unknowns if isinstance(unknowns, dict) else {"probability": unknowns})
        folder = out / str(number) if len(cubes.items) > 1 else out
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "endmembers.npy", network.endmembers.detach().numpy())
        for name, values in maps.items():
            np.save(folder / f"{name}.npy", values)
            if A.ndim == 3:
                write_new_file(folder / f"{name}.tif", _as_geotiff(np.atleast_3d(values), item.cube.place))


def _as_geotiff(image: np.ndarray, place: Georeference) -> bytes:
    import rasterio
    from rasterio.control import GroundControlPoint

    if place.lookup is not None:
        row, column = place.lookup
        image = np.where((row > 0)[..., None], image[row - 1, column - 1], np.nan)
    rows, columns, count = image.shape
    profile = {
        "crs": place.crs,
        "transform": place.transform and rasterio.Affine.from_gdal(*place.transform),
        "gcps": place.gcps and [GroundControlPoint(*point) for point in place.gcps],
    }
    with gdal(), rasterio.MemoryFile() as memory:
        with memory.open("GTiff", columns, rows, count, dtype="float32", nodata=np.nan, **profile) as file:
            file.write(np.moveaxis(image, -1, 0))
        return memory.read()


if __name__ == "__main__":
    _Command(MultilinearAutoencoder, CubeDataModule)
