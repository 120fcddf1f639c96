"""Which spectra are adapted alike. A scene cannot determine two numbers for each spectrum of a large library."""

from collections.abc import Sequence

import torch
from torch import Tensor

MOST_GROUPS = 12
_CLUSTERS = 6  # for a larger library without classes
_SAME_SHAPE = 1e-6  # The distance between unit-length spectra that rounding alone can make.


def group_spectra(E: Tensor, classes: Sequence[str] | None) -> Tensor:
    """A number from 0 up for each spectrum: that of its class, or of its distinct row, or else of its cluster."""
    if classes is not None and len(names := list(dict.fromkeys(classes))) <= MOST_GROUPS:
        return torch.tensor([names.index(name) for name in classes])
    distinct, rows = E.unique(dim=0, return_inverse=True)
    if len(distinct) <= MOST_GROUPS:
        return rows
    return _cluster_shapes(distinct)[rows]


def _cluster_shapes(E: Tensor) -> Tensor:
    """Each new centre is the shape that lies farthest from those so far, and a spectrum joins its nearest centre."""
    shapes = torch.nn.functional.normalize(E, dim=1)
    nearest = (shapes - shapes.mean(0)).norm(dim=1)
    distances = []
    for _ in range(_CLUSTERS):
        distances.append((shapes - shapes[nearest.argmax()]).norm(dim=1))
        nearest = torch.stack(distances).amin(0)
        if nearest.max() < _SAME_SHAPE:
            break
    return torch.stack(distances).argmin(0)
