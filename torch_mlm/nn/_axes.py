"""From the caller's layout, with channels at any `dim`, to channels last. An ambiguous shape is refused."""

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
    is_shared = all(size == 1 for size in endmembers.shape[:-2])
    if is_shared or leading == before + after or (after == 0 and leading > before):
        return endmembers
    if leading != before:
        raise InputError(
            f"It is unclear how endmembers {tuple(endmembers.shape)} fit {tuple(values.shape)} with dim={dim}. Before "
            f"(m, bands), give them an axis for each of the {before + after} others, of size 1 where they do not vary."
        )
    for _ in range(after):
        endmembers = endmembers.unsqueeze(-3)
    return endmembers


def align_weights(weights: Tensor, shape: tuple[int, ...], dim: int, name: str = "weights") -> Tensor:
    """Values for pixels, for channels or for both, to broadcast to the `shape` of pixels whose channels are last."""
    pixels, channels = tuple(shape[:-1]), shape[-1]
    fits_pixels = tuple(weights.shape) == pixels
    fits_channels = tuple(weights.shape) == (channels,)
    aligned = None
    if weights.dim() == len(shape):
        aligned = weights.movedim(dim, -1)
    elif weights.numel() == 1:
        aligned = weights.reshape(1)
    elif fits_pixels != fits_channels:
        aligned = weights.unsqueeze(-1) if fits_pixels else weights
    if aligned is None or not _expands(aligned.shape, shape):
        raise InputError(
            f"It is unclear how {name} {tuple(weights.shape)} should fit {pixels} pixels of {channels} channels. Give "
            f"them {len(shape)} axes, with the channels at dim={dim}, of size 1 where they do not vary."
        )
    return aligned


def _expands(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return broadcastable(shape, target) and all(
        size == 1 or full != 1 for size, full in zip(shape[::-1], target[::-1], strict=False)
    )
