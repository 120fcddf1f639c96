"""The paper's descent on mini-batches, for scenes that are only ever seen in parts."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.errors import InputError, warn
from ..._common.ranks import Ranks
from ..._common.tensors import as_tensor, scale_problem, solver_mode
from ..._models import MULTILINEAR
from ..._models.projections import project_unit
from ..pixels import solve_pixels
from ..problem import Problem
from .sweep import FreeBlocks, sweep

_IF_LABELS = "If these are labels, pass the pixels alone, as batch[0]."


# A rough Gauss–Newton solve brings a batch's A and P near their optimum, and the paper's sweeps move them on to L's.
_START_STEPS = 6
_START_TOL = 1e-3
_SWEEPS = 3
_ENDMEMBER_STEPS = 60  # They cost little beside a sweep.


class MinibatchBCD(torch.optim.Optimizer):
    """Learns E from batches of pixels. It keeps nothing of a pixel, so a loader may shuffle, repeat or never end.

    A step fits the batch's A and P, adds their part of the paper's L to a running quadratic in E, and takes the
    paper's projected steps on that (Mairal and others, 2010).

    Args:
        endmembers: a tensor or parameter (m, bands), which is changed in place.
        memory: the weight that the running quadratic keeps at each step.
        held, distributed: as for `ProjectedBCD`. Every rank must take the same number of steps.

    >>> from torch_mlm import make_scene, vca
    >>> X = torch.as_tensor(make_scene(3, (600,), bands=30).cube)
    >>> optimizer = MinibatchBCD(vca(X, 3).clip(0, 1))
    >>> losses = [optimizer.step(batch) for batch in torch.utils.data.DataLoader(X.repeat(5, 1), 100)]
    >>> bool(losses[-6] < losses[0])
    True
    """

    def __init__(self, endmembers: Tensor, *, memory: float = 0.5, held: int = 0, distributed: bool = False) -> None:
        if not isinstance(endmembers, Tensor) or endmembers.dim() != 2 or not endmembers.is_floating_point():
            raise TypeError("Pass the endmembers as a tensor or a parameter (m, bands), such as model.E.")
        if not 0 <= memory < 1:
            raise InputError(f"memory is {memory}. It must be from 0 to below 1.")
        if not 0 <= held <= len(endmembers):
            raise InputError(f"held is {held}, but there are {len(endmembers)} endmembers.")
        super().__init__([endmembers], {"memory": memory, "held": held, "distributed": distributed, "lr": 1.0})

    @property
    def endmembers(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    def fit(self, pixels: ArrayLike) -> tuple[Tensor, Tensor]:
        """A (n, m) and P (n,) of these pixels, with the present endmembers."""
        with solver_mode(self.endmembers.device):
            return self._fit(self._checked_pixels(pixels))

    def step(self, batch: Any) -> Tensor:  # type: ignore[override]
        """Learn from pixels (..., bands), or from a pair of those and a mask (...) that is 0 where they do not count.

        Returns the batch's L before the step.
        """
        E = self.endmembers
        ranks = Ranks(self._option("distributed"))
        with solver_mode(E.device):
            X = self._checked_pixels(batch)
            A, P = self._fit(X)
            # L is Σ (w A E − X)², which is a quadratic in each band of E.
            w = 1 - P.unsqueeze(1) * (1 - X)
            loss = ranks.add((w * (A @ E) - X).square().sum())
            pairs = (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)
            curvature = self._accumulate("curvature", ranks.add(pairs.T @ w.square()))
            pull = self._accumulate("pull", ranks.add(A.T @ (w * X)))
            self._descend(curvature, pull)
        return loss

    def _option(self, name: str) -> Any:
        return self.param_groups[0][name]

    def _checked_pixels(self, batch: Any) -> Tensor:
        """The pixels that count, as (n, bands)."""
        pixels, mask = split_batch(batch)
        X = as_tensor(pixels).detach()
        bands = self.endmembers.shape[1]
        if X.shape[-1:] != (bands,):
            raise InputError(f"A batch must be pixels (..., {bands}), but has shape {tuple(X.shape)}.")
        X = X.reshape(-1, bands) if mask is None else X[_checked_mask(mask, X)]
        if not X.isfinite().all():
            raise InputError("A batch must be finite, but some pixels hold NaN or infinity. Mask or drop them.")
        problem = scale_problem(X)
        if problem:
            raise InputError(problem)
        return X.to(self.endmembers).contiguous()

    def _fit(self, X: Tensor) -> tuple[Tensor, Tensor]:
        E = self.endmembers.detach()
        z = solve_pixels(Problem(MULTILINEAR, X, E), steps=_START_STEPS, tol=_START_TOL).z.to(E)
        A = z[:, :-1].contiguous()
        P = z[:, -1].clone()
        if len(X):
            for _ in range(_SWEEPS):
                sweep(X, E, A, P, FreeBlocks(A=True, P=True, E=False))
        return A, P

    def _accumulate(self, name: str, part: Tensor) -> Tensor:
        """Fade one term of the running quadratic, and add a batch's part to it."""
        state = self.state[self.endmembers]
        state[name] = self._option("memory") * state.get(name, 0) + part
        return state[name]

    def _descend(self, curvature: Tensor, pull: Tensor) -> None:
        """Projected gradient steps on ½ eᵀ H e − pull · e for each band e of E. `curvature` (m², bands) holds H."""
        E = self.endmembers
        moving = slice(self._option("held"), None)
        hessians = curvature.view(len(E), len(E), -1)
        lengths = 1 / curvature.norm(dim=0).clamp(min=1e-30)
        for _ in range(_ENDMEMBER_STEPS):
            gradient = (hessians * E).sum(1) - pull
            E[moving] = project_unit(E - lengths * gradient)[moving]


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
            f"The second part of a batch weighs its pixels, but this one holds integers. {_IF_LABELS} "
            "Give weights as floats or booleans."
        )
        if ((weights != 0) & (weights != 1)).any():
            raise InputError(message)
        warn(message)  # Zeros and ones may well be a mask.
    return pixels, weights


def _checked_mask(given: Tensor, X: Tensor) -> Tensor:
    if given.shape != X.shape[:-1]:
        raise InputError(
            f"The second part of a batch is a mask of shape {tuple(X.shape[:-1])}, but this has {tuple(given.shape)}. "
            f"{_IF_LABELS}"
        )
    if ((given != 0) & (given != 1)).any():
        warn(f"The second part of a batch is taken for a mask: pixels count alike wherever it is above 0. {_IF_LABELS}")
    return given > 0
