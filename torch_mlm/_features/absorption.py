"""The position and the depth of a spectrum's strongest absorption, below its upper convex hull."""

from typing import NamedTuple

import torch
from torch import Tensor

_DARKEST = 1e-4
_LEAST_GAP = 1e-6  # nm. Two detectors may share a wavelength.


class Absorption(NamedTuple):
    position: Tensor  # (n,), in nm
    depth: Tensor  # (n,), as a share of the hull


def strongest_absorption(X: Tensor, wavelengths: Tensor) -> Absorption:
    """Of spectra (n, bands). A parabola through the deepest band and its neighbours places it between the bands."""
    wavelengths, rising = wavelengths.to(X).sort()
    X = X[:, rising].clamp(min=_DARKEST)
    # The hull rests on the highest values, so noise would lift it. It is laid on a slightly smoothed spectrum.
    smooth = torch.cat([X[:, :1], (X[:, :-2] + 2 * X[:, 1:-1] + X[:, 2:]) / 4, X[:, -1:]], 1)
    depths = 1 - X / upper_hull(smooth, wavelengths)

    deepest = depths[:, 1:-1].argmax(1, keepdim=True) + 1
    before, depth, after = (depths.gather(1, deepest + step).squeeze(1) for step in (-1, 0, 1))
    steps = ((after - before) / (2 * (2 * depth - before - after))).nan_to_num(0).clamp(-0.5, 0.5)
    spacing = torch.minimum(wavelengths.diff()[deepest - 1], wavelengths.diff()[deepest]).squeeze(1)
    depth = depth + steps * (after - before) / 4
    return Absorption(wavelengths[deepest.squeeze(1)] + steps * spacing, depth.clamp(min=0))


def upper_hull(X: Tensor, wavelengths: Tensor) -> Tensor:
    """(n, bands), for rising wavelengths. From each corner, the next is the point that is reached most steeply."""
    bands = torch.arange(X.shape[1], device=X.device)
    hull = X.clone()
    rows = torch.arange(len(X), device=X.device)
    corner = torch.zeros_like(rows).unsqueeze(1)
    while len(rows):
        height = X[rows].gather(1, corner)
        distance = (wavelengths - wavelengths[corner]).clamp(min=_LEAST_GAP)
        slopes = ((X[rows] - height) / distance).masked_fill(bands <= corner, -torch.inf)
        slope, following = slopes.max(1, keepdim=True)
        hull[rows] = torch.where(bands > corner, height + slope * distance, hull[rows])
        goes_on = following.squeeze(1) < len(bands) - 1
        rows, corner = rows[goes_on], following[goes_on]
    return hull
