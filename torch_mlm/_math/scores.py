"""Comparing spectra by their angles, and pairing two sets of them."""

import numpy as np
import torch
from torch import Tensor


def unit_length(spectra: Tensor) -> Tensor:
    """Each spectrum over its norm. Zeros stay zeros, with a finite gradient."""
    norm = spectra.norm(dim=-1, keepdim=True)
    return spectra / torch.where(norm > 0, norm, 1)


def angles(first: Tensor, second: Tensor) -> Tensor:
    """The angle in radians along the last axis. Kahan's formula keeps its digits, and its gradient, near zero."""
    u, v = unit_length(first), unit_length(second)
    across = (u - v).norm(dim=-1)
    along = (u + v).norm(dim=-1)
    return 2 * torch.atan2(across, torch.where(across + along > 0, along, 1))


def brightness_shares(endmembers: Tensor, abundances: Tensor) -> Tensor:
    """Each material's share of a pixel's brightness: abundances weighted by the endmembers' norms."""
    weighted = abundances * endmembers.norm(dim=-1)
    total = weighted.sum(-1, keepdim=True)
    return torch.where(total > 0, weighted / total, abundances)


def match(estimate: Tensor, reference: Tensor) -> tuple[list[int], list[int]]:
    """Rows of the estimate and of the reference, paired for the least total angle, in the reference's order."""
    from scipy.optimize import linear_sum_assignment

    cost = angles(reference.detach().cpu().double().unsqueeze(1), estimate.detach().cpu().double())
    theirs, ours = linear_sum_assignment(cost.nan_to_num(np.pi).numpy())
    return ours.tolist(), theirs.tolist()


def largest_angle(first: Tensor, second: Tensor) -> float:
    """In degrees, between paired rows of two sets of as many spectra."""
    partners, _ = match(first, second)
    return float(angles(first[partners], second).max().rad2deg())
