"""What an autoencoder makes of a batch, and of a cube in any form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mlm._io.image import Input, Reading
from torch_mlm._ranks import Ranks
from torch_mlm.lightning._pool import Strip, read_strips

_VALUES_READ = 1 << 22


def unpack(batch: Any, band_weights: Tensor | None, like: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Spectra, the pixels' weights, and the bands' if any differ. NaN has no weight."""
    X, *rest = batch if isinstance(batch, list | tuple) else [batch]
    if not isinstance(X, Tensor) or len(rest) > 1:
        raise TypeError("A batch must be spectra (..., bands), alone or with their weights.")
    X, given = X.to(like.dtype), rest[0].to(like.dtype) if rest else None
    if given is not None and given.shape not in (X.shape[:-1], X.shape, X.shape[-1:]):
        raise ValueError(
            f"Spectra {tuple(X.shape)} take weights for each pixel or each band, not {tuple(given.shape)}."
        )
    by_pixel = given is not None and given.shape == X.shape[:-1]
    if given is not None and not by_pixel:
        band_weights = given if band_weights is None else given * band_weights
    usable = (X.isfinite() if band_weights is None else X.isfinite() | (band_weights == 0)).all(-1)
    X = X.nan_to_num(0, 0, 0)
    if band_weights is not None and band_weights.dim() == 1:
        band_weights = band_weights.view(*[1] * (X.dim() - 1), -1)
    weights = (usable & X.any(-1)).to(X.dtype)
    return X, weights * given if given is not None and by_pixel else weights, band_weights


def in_strips(
    source: Any, reading: Reading, context: int, work: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """`work` on a cube's reflectance, strip by strip, each with `context` rows to either side."""
    item, parts = Input(source, reading, {}), []
    try:
        item.inspect(Ranks(False))
        for rows in item.tiles(range(item.rows), _VALUES_READ // item.shape[-1]):
            wide = range(max(rows.start - context, 0), min(rows.stop + context, item.rows))
            found = work(read_strips([Strip(item, wide)])[0].view(len(wide), item.columns, -1))
            parts.append([values[rows.start - wide.start :][: len(rows)].cpu() for values in found])
    finally:
        item.close()
    A, P = map(torch.cat, zip(*parts, strict=True))
    return A.view(*item.shape[:-1], -1), P.view(item.shape[:-1])
