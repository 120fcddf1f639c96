"""Principal axes, and the extreme points of a cloud."""

import torch
from torch import Tensor


def principal_axes(gram: Tensor, count: int) -> Tensor:
    """The leading eigenvectors as columns, with signs that do not depend on the LAPACK build."""
    axes = torch.linalg.eigh(gram).eigenvectors.flip(1)[:, :count]
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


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
    """Rows that, after `found`, make m corners of a simplex of locally greatest volume. Points are homogeneous."""
    picked = pick_extremes(points, m - len(found), generator, found)
    for _ in range(3):
        before = list(picked)
        for k in range(len(picked)):
            dual = torch.linalg.pinv(torch.cat([found, points[picked]]))[:, len(found) + k]
            picked[k] = best if (best := int((points @ dual).abs().argmax())) not in picked else picked[k]
        if picked == before:
            break
    return picked
