"""N-FINDR: the pixels that span the largest simplex."""

import torch
from torch import Tensor

from .flat import Flat


def nfindr(X: Tensor, m: int, generator: torch.Generator) -> Tensor:
    """Winter's N-FINDR (1999), in m − 1 principal components: (n, bands) -> (m, bands).

    From m random pixels, each vertex in turn is replaced by the pixel that makes the simplex largest, until none does.
    """
    points = Flat.through(X, m).coordinates(X)
    vertices = torch.randperm(len(X), generator=generator)[:m]
    volume = 0.0
    while True:
        before = volume
        for k in range(m):
            # The volume is a determinant, and so proportional to a vertex's height above the opposite face.
            face = points[vertices[torch.arange(m) != k]]
            normal = torch.linalg.svd(face).Vh[-1]
            vertices[k] = (points @ normal).abs().argmax()
        volume = float(torch.linalg.det(points[vertices]).abs())
        if not volume > before:
            return X[vertices]
