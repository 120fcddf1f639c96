"""From the caller's layout to channels last, and from the caller's precision to at least float32."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._math.tensors import broadcastable


def channels_last(values: Tensor, dim: int, name: str, size: int | None = None) -> Tensor:
    if not -values.dim() <= dim < values.dim() or (size is not None and values.shape[dim] != size):
        wanted = "an axis" if size is None else f"{size} entries"
        raise ValueError(f"Expected {name} with {wanted} at dim={dim}, but got shape {tuple(values.shape)}. Check dim.")
    return values.movedim(dim, -1)


def align_endmembers(endmembers: Tensor, values: Tensor, dim: int) -> Tensor:
    """Endmembers' leading axes are those of `values` before `dim`, or else all its axes but that one."""
    leading, before, after = endmembers.dim() - 2, dim % values.dim(), values.dim() - 1 - dim % values.dim()
    if after == 0 or leading <= 0 or leading == before + after:
        return endmembers
    if leading > before:
        raise ValueError(
            f"Endmembers {tuple(endmembers.shape)} do not fit {tuple(values.shape)} with dim={dim}. Before (m, bands) "
            f"they may have the {before} axes that precede dim, or all {before + after} other axes."
        )
    return endmembers.reshape(*endmembers.shape[:-2], *[1] * after, *endmembers.shape[-2:])


def align_weights(weights: Tensor, spectra: Tensor, dim: int) -> Tensor:
    """Weights of pixels, of bands or of both, to broadcast against `spectra`, whose bands are last already."""
    shape, pixels, bands = tuple(weights.shape), tuple(spectra.shape[:-1]), tuple(spectra.shape[-1:])
    if len(shape) == spectra.dim():
        aligned = weights.movedim(dim, -1)
    elif (shape == pixels) != (shape == bands):
        aligned = weights.unsqueeze(-1) if shape == pixels else weights
    else:
        aligned = None
    if aligned is None or not broadcastable(aligned.shape, spectra.shape):
        raise ValueError(
            f"It is unclear how weights {shape} fit {pixels} pixels of {bands[0]} bands. Give them as many axes as "
            "the spectra have, of size 1 where they do not vary."
        )
    return aligned


def no_autocast(like: Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)
