"""What a user's data loader hands over."""

import warnings
from typing import Any

import torch
from torch import Tensor

IF_LABELS = "If these are labels, pass the pixels alone, as batch[0]."


def split_batch(batch: Any) -> tuple[Any, Tensor | None]:
    """A batch's pixels (..., bands), and the weights that follow them if any do.

    Most loaders put labels in that second place, which must not pass for weights.
    """
    if not isinstance(batch, list | tuple):
        return batch, None
    if len(batch) == 1:
        return batch[0], None
    if len(batch) != 2:
        raise TypeError(f"A batch must be pixels (..., bands), alone or with weights, but this has {len(batch)} parts.")
    pixels = batch[0]
    weights = torch.as_tensor(batch[1])
    are_integers = not weights.is_floating_point() and weights.dtype != torch.bool
    if are_integers and weights.shape == pixels.shape[:-1]:
        message = (
            f"The second part of a batch weighs its pixels, but this one holds integers. {IF_LABELS} "
            "Give weights as floats or booleans."
        )
        if ((weights != 0) & (weights != 1)).any():
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)  # Zeros and ones may well be a mask.
    return pixels, weights
