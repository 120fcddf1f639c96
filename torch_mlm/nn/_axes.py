"""From the caller's layout, with channels at any `dim`, to channels last."""

from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import broadcastable

Unknowns = Tensor | dict[str, Tensor]  # P, or the unknowns of another mixing model by their names.


def channels_last(values: Tensor, dim: int, name: str, size: int | None = None) -> Tensor:
    """Move `dim` to the end, after checking that it exists and has this `size`. An error calls the values `name`."""
    has_axis = -values.dim() <= dim < values.dim()
    if not has_axis or (size is not None and values.shape[dim] != size):
        wanted = "an axis" if size is None else f"{size} entries"
        raise InputError(f"Expected {name} with {wanted} at dim={dim}, but got shape {tuple(values.shape)}. Check dim.")
    return values.movedim(dim, -1)


def align_endmembers(endmembers: Tensor, values: Tensor, dim: int) -> Tensor:
    """Endmembers (..., m, bands) whose leading axes broadcast against `values`, once those have their channels last.

    The leading axes may be the ones that `values` have before `dim`, as for one set to each image, or all but `dim`.
    """
    leading = endmembers.dim() - 2
    before = dim % values.dim()
    after = values.dim() - 1 - before
    if after == 0 or leading <= 0 or leading == before + after:
        return endmembers
    if leading > before:
        raise InputError(
            f"Endmembers {tuple(endmembers.shape)} do not fit {tuple(values.shape)} with dim={dim}. Before (m, bands) "
            f"they may have the {before} axes that precede dim, or all {before + after} other axes."
        )
    for _ in range(after):
        endmembers = endmembers.unsqueeze(-3)
    return endmembers


def align_weights(weights: Tensor, spectra: Tensor, dim: int) -> Tensor:
    """Weights of pixels, of bands or of both, to broadcast against `spectra`, whose bands are last already."""
    pixels = tuple(spectra.shape[:-1])
    bands = spectra.shape[-1]
    fits_pixels = tuple(weights.shape) == pixels
    fits_bands = tuple(weights.shape) == (bands,)
    aligned = None
    if weights.dim() == spectra.dim():
        aligned = weights.movedim(dim, -1)
    elif fits_pixels and not fits_bands:
        aligned = weights.unsqueeze(-1)
    elif fits_bands and not fits_pixels:
        aligned = weights
    if aligned is None or not broadcastable(aligned.shape, spectra.shape):
        raise InputError(
            f"It is unclear how weights {tuple(weights.shape)} fit {pixels} pixels of {bands} bands. Give them as many "
            "axes as the spectra have, of size 1 where they do not vary."
        )
    return aligned
