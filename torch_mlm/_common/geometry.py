"""Spectra as directions and as a cloud of points: their angles, their pairing and their principal axes."""

import numpy as np
import torch
from torch import Tensor

_EXCHANGE_ROUNDS = 3  # The corners are only a start, and later rounds seldom change them.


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


def principal_axes(gram: Tensor, count: int) -> Tensor:
    """The leading eigenvectors as columns, with signs that do not depend on the LAPACK build."""
    axes = torch.linalg.eigh(gram).eigenvectors.flip(1)[:, :count]
    largest_entries = axes.gather(0, axes.abs().argmax(0, keepdim=True))
    return axes * largest_entries.sign()


def pick_extremes(points: Tensor, count: int, generator: torch.Generator, found: Tensor | None = None) -> list[int]:
    """Rows that lie furthest along random directions, each orthogonal to `found` and to the rows picked before."""
    found = points[:0] if found is None else found
    picked: list[int] = []
    for _ in range(count):
        direction = torch.randn(points.shape[1], generator=generator, dtype=torch.float64).to(points)
        spanned = torch.cat([found, points[picked]])
        direction = direction - torch.linalg.pinv(spanned) @ (spanned @ direction)
        reach = (points @ direction).abs()
        reach[picked] = -1
        picked.append(int(reach.argmax()))
    return picked


def corners(points: Tensor, m: int, generator: torch.Generator, found: Tensor) -> list[int]:
    """Rows that, after `found`, make m corners of a simplex of locally greatest volume.

    Points are in homogeneous coordinates. As in N-FINDR, each corner in turn gives way to the point that lies furthest
    from the opposite face.
    """
    picked = pick_extremes(points, m - len(found), generator, found)
    for _ in range(_EXCHANGE_ROUNDS):
        before = list(picked)
        for corner in range(len(picked)):
            face_normals = torch.linalg.pinv(torch.cat([found, points[picked]]))
            furthest = int((points @ face_normals[:, len(found) + corner]).abs().argmax())
            if furthest not in picked:
                picked[corner] = furthest
        if picked == before:
            break
    return picked
