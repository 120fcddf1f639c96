"""Other people's algorithms as finders, for comparison. They see the pixels as they are, with nothing screened out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._math.scores import match
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .base import Finding, Task
from .nfindr import nfindr
from .sisal import sisal
from .vca import vertex_components


@dataclass(frozen=True)
class Published:
    name: str
    plainly: str
    algorithm: Callable[[Tensor, int, torch.Generator], Tensor]

    def find(self, pixels: Tensor, task: Task) -> Finding:
        if len(task.given):
            raise ValueError(
                f"The finder {self.name} finds every endmember by itself, and takes no known spectra or start. "
                "Leave those out, or use the finder auto."
            )
        X = pixels.double()
        E = self.algorithm(X, task.m, task.generator).clamp(0, 1)
        loss = float(solve_pixels(Problem(task.model, X, E), tol=task.tol).loss.mean())
        return Finding(E, self.name, loss, reason=f"The spectra are {self.plainly} (the finder {self.name}), as asked.")

    def again(self, X: Tensor, finding: Finding, task: Task) -> Tensor:
        E = self.algorithm(X, task.m, task.generator)
        return E[match(E, finding.E)[0]]


PUBLISHED = {
    "vca": Published("vca", "the pixels that lie furthest along random directions", vertex_components),
    "nfindr": Published("nfindr", "the pixels that span the largest simplex", nfindr),
    "sisal": Published("sisal", "the corners of the smallest simplex that holds nearly all pixels", sisal),
}
