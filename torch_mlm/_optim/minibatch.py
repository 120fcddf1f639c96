"""The paper's descent on mini-batches, for scenes that are only ever seen in parts."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import sweep
from .._kernels.compile import can_fuse
from .._math.tensors import as_tensor, host_default
from .._models import MULTILINEAR
from .._ranks import Ranks
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

_SWEEPS = 3  # Over a batch's A and P.
_STEPS = 60  # Of E, which cost little beside a sweep.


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
        if not (0 <= memory < 1 and 0 <= held <= len(endmembers)):
            raise ValueError(f"memory is {memory} and held {held}. They must be from 0 to below 1, and from 0 to m.")
        super().__init__([endmembers], {"memory": memory, "held": held, "distributed": distributed, "lr": 1.0})

    @property
    def endmembers(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    def _pixels(self, batch: Any) -> Tensor:
        X, *rest = batch if isinstance(batch, list | tuple) else [batch]
        X, E = as_tensor(X).detach(), self.endmembers
        if X.shape[-1:] != E.shape[1:] or not X.isfinite().all():
            raise ValueError(
                f"A batch must be finite pixels (..., {E.shape[1]}), but has shape {tuple(X.shape)} or NaN."
            )
        return (X[rest[0] > 0] if rest else X.reshape(-1, E.shape[1])).to(E).contiguous()

    @torch.no_grad()
    @host_default()
    def fit(self, pixels: Any) -> tuple[Tensor, Tensor]:
        """A (n, m) and P (n,) of these pixels, with the present endmembers."""
        X, E = self._pixels(pixels), self.endmembers.detach()
        z = solve_pixels(Problem(MULTILINEAR, X, E), steps=6, tol=1e-3).z.to(E)
        A, P = z[:, :-1].contiguous(), z[:, -1].clone()
        for _ in range(_SWEEPS if len(X) else 0):
            (sweep.sweep_fused if can_fuse(E) else sweep.sweep_torch)(X, E, A, P, sweep.Blocks(True, True, False))
        return A, P

    @torch.no_grad()
    def step(self, batch: Any) -> Tensor:  # type: ignore[override]
        """`batch` is pixels (..., bands), or those and weights that are 0 where masked. Returns its L before the
        step."""
        X, E, options = self._pixels(batch), self.endmembers, self.param_groups[0]
        (A, P), state, ranks = self.fit(X), self.state[E], Ranks(options["distributed"])
        scale = 1 - P.unsqueeze(1) * (1 - X)
        loss = ranks.add((scale * (A @ E) - X).square().sum())
        parts = {
            "curvature": (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1).T @ scale.square(),
            "pull": A.T @ (scale * X),
        }
        for name, part in parts.items():
            state[name] = options["memory"] * state.get(name, 0) + ranks.add(part)
        curvature = state["curvature"].view(len(E), len(E), -1)
        lengths = 1 / state["curvature"].norm(dim=0).clamp(min=1e-30)
        for _ in range(_STEPS):
            E[options["held"] :] = (E - lengths * ((curvature * E).sum(1) - state["pull"])).clamp(0, 1)[
                options["held"] :
            ]
        return loss
