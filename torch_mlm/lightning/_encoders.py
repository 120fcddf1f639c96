"""An encoder of the user's own, which may take pixels, or images with their bands first or last."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_mlm._common.errors import InputError, brief

# The rows and columns of a trial image. They can be halved three times, and the second serve if the bands equal one.
_TRIAL_SIZES = ((24, 40), (16, 32))


class Calling(NamedTuple):
    """How an encoder is called."""

    features: int
    takes_pixels: bool  # (n, bands) to (n, features)
    band_dim: int | None  # of a batch of images, if it takes one

    @classmethod
    def of(cls, encoder: nn.Module, bands: int) -> "Calling":
        """By trying it. Its first layer fits the bands on one axis only."""
        rows, columns = next(size for size in _TRIAL_SIZES if bands not in size)
        image = torch.rand(2, rows, columns, bands, generator=torch.Generator(), device="cpu")
        image = image.to(next(encoder.parameters(), image))
        failures = []

        def width(given: Tensor, dim: int) -> int | None:
            try:
                with torch.no_grad(), evaluating(encoder):
                    *pixels, features = encoder(given.movedim(-1, dim)).movedim(dim, -1).shape
            except Exception as error:
                failures.append(brief(error))
                return None
            return features if tuple(pixels) == given.shape[:-1] else None

        of_pixels = width(image[0, 0], -1)
        for dim in (-1, 1):
            if features := width(image, dim):
                return cls(features, features == of_pixels, dim)
        if of_pixels:
            return cls(of_pixels, True, None)
        raise InputError(
            f"The encoder must give features for each pixel: of pixels (n, {bands}), or of images of any size with "
            f"the bands at dim 1 or -1. Check its first and last layers. {' '.join(dict.fromkeys(failures)):.300}"
        )

    def encode(self, encoder: nn.Module, spectra: Tensor) -> Tensor:
        """(..., bands) to (..., features). With three axes or more, the last two before the bands are an image's."""
        if self.band_dim is not None and spectra.dim() > 2:
            images = spectra.reshape(-1, *spectra.shape[-3:]).movedim(-1, self.band_dim)
            features = encoder(images).movedim(self.band_dim, -1)
        elif self.takes_pixels:
            features = encoder(spectra.reshape(-1, spectra.shape[-1]))
        else:
            raise InputError(
                f"The encoder needs rows and columns, but got shape {tuple(spectra.shape)}. Train it with "
                "CubeDataModule(patch_size=), and apply it to images."
            )
        return features.reshape(*spectra.shape[:-1], self.features)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """With dropout off, and with batch statistics as they were learned."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, was_training in modes.items():
            part.training = was_training
