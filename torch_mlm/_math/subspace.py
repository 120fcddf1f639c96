"""Principal axes, and the extreme points of a cloud."""

import torch
from torch import Tensor

_EXCHANGE_ROUNDS = 3  # The corners are only a start, and later rounds seldom change them.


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
