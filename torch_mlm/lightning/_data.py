"""A cube as batches of pixels or patches."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ._flavour import LightningDataModule


class CubeDataModule(LightningDataModule):
    """Batches (spectra, weights) of a cube, which is held in memory. A masked pixel has zeros for both.

    Args:
        cube: an array, a tensor, a DataArray or a path, read as `unmix` reads it.
        patch_size: None gives pixels (batch, bands). A size gives patches (batch, size, size, bands).
        batch_size: by default, about 256 pixels.
        reading: `scale`, `mask`, `bands`, `wavelengths`, `variable` and `band_axis`, as for `unmix`.

    `data.cube` (..., bands) is the reflectance, with zeros in unused bands, and `data.valid` (...) the mask.

    >>> spectra, weights = next(iter(CubeDataModule(torch.rand(20, 20, 30), patch_size=8).train_dataloader()))
    >>> spectra.shape, weights.shape
    (torch.Size([4, 8, 8, 30]), torch.Size([4, 8, 8]))
    """

    def __init__(
        self, cube: Any, patch_size: int | None = None, batch_size: int | None = None, seed: int = 0, **reading: Any
    ) -> None:
        from torch_mlm._run.inputs import read_whole  # The one import that points up: only here do networks meet files.

        super().__init__()
        self.cube, self.valid = read_whole(cube, **reading)
        self.patch_size, self.seed = patch_size, seed
        self.batch_size = batch_size or max(1, 256 // (patch_size or 1) ** 2)
        if patch_size is not None and (self.valid.dim() != 2 or not 1 <= patch_size <= min(self.valid.shape)):
            raise ValueError(f"Patches of size {patch_size} do not fit a cube of shape {tuple(self.cube.shape)}.")
        self._usable, self._generator = self.valid.flatten().nonzero().flatten(), torch.Generator().manual_seed(seed)

    def _pixels(self, numbers: list[int]) -> tuple[Tensor, Tensor]:
        return self.cube.view(-1, self.cube.shape[-1])[self._usable[numbers]], torch.ones(len(numbers))

    def _patches(self, numbers: list[int]) -> tuple[Tensor, Tensor]:
        """Each lies round a usable pixel that is drawn afresh."""
        size, (height, width) = self.patch_size or 1, self.valid.shape
        centres = self._usable[torch.randint(len(self._usable), (len(numbers), 1, 1), generator=self._generator)]
        rows = (centres // width - size // 2).clamp(0, height - size) + torch.arange(size).unsqueeze(1)
        columns = (centres % width - size // 2).clamp(0, width - size) + torch.arange(size)
        return self.cube[rows, columns], self.valid[rows, columns].float()

    def train_dataloader(self) -> DataLoader[Any]:
        """An epoch has as many pixels as the cube has usable ones."""
        items: Any = range(-(-len(self._usable) // (self.patch_size or 1) ** 2))
        collate = self._patches if self.patch_size else self._pixels
        return DataLoader(items, self.batch_size, shuffle=True, collate_fn=collate, generator=self._generator)

    def predict_dataloader(self) -> DataLoader[Any]:
        """The whole cube, as one batch."""
        return DataLoader([self.cube], batch_size=None)  # type: ignore[arg-type]
