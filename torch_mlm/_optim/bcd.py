"""The paper's block coordinate descent."""

from typing import Any

from torch import Tensor

from .._kernels import sweep
from .._kernels.compile import can_fuse
from .._math.noise import band_variances
from .._math.sample import SIZE
from .._model import MultilinearMixture
from .._status import Status
from . import blocks
from .solver import Solver


class ProjectedBCD(Solver):
    """Wei and others' solver. A step is one sweep over A, P and E, and returns L as it was before the sweep.

    Args:
        model: its frozen blocks stay as they are. Freeze P at zero for the linear model.
        pixels: (..., bands), one to each of the model's.
        tol: `status()` ends the run when L changes by less than this share, or falls to the noise.
        noise: the noise variance. By default it is estimated from the pixels.
        held: how many leading endmembers stay as they are.
        fused: False uses plain torch on the CPU too.
        distributed: each rank of the default process group has its own pixels, and all share E.
        penalty: a differentiable function from the model to one number, which is added to L.

    For a mixing model that is not the paper's, L is the squared reconstruction error.

    >>> from torch_mlm import MultilinearMixture, fcls, make_scene, vca
    >>> X = make_scene(3, (200,), bands=30).cube
    >>> E = vca(X, 3).clip(0, 1)
    >>> optimizer = ProjectedBCD(MultilinearMixture(E, fcls(X, E)), X)
    >>> bool(optimizer.step() > optimizer.step())
    True
    """

    stage = "sweep"
    _kept = (*Solver._kept, "_penalty")
    _penalty: blocks.Penalty | None = None

    def __init__(
        self,
        model: MultilinearMixture,
        pixels: Any,
        *,
        tol: float = 1e-3,
        noise: float | None = None,
        held: int = 0,
        fused: bool = True,
        distributed: bool = False,
        penalty: blocks.Penalty | None = None,
    ) -> None:
        super().__init__(model, pixels, distributed, tol=tol, noise=noise, held=held, fused=fused)
        if penalty is not None and not callable(penalty):
            raise TypeError(f"penalty must be a function of the model, not a {type(penalty).__name__}.")
        self._penalty = penalty

    def _step(self) -> Tensor:
        model = self.model
        if self._penalty is not None or not model.mixing.traits.is_papers:
            dampings = self._progress.setdefault("dampings", {})
            return blocks.sweep(model, self.pixels, self._penalty, self._option("held"), dampings, self._ranks)
        free = sweep.Blocks(model.A.requires_grad, model.P.requires_grad, model.E.requires_grad)
        sums = self._ranks.add(self._sums(free))
        if free.E:
            step = sweep.step_endmembers_fused if self._fused else sweep.step_endmembers_torch
            step(model.E, sums, self._option("held"))
        return sums[0].clone()

    @property
    def _fused(self) -> bool:
        return self._option("fused") and can_fuse(self.model.E)

    def _sweep(self, X: Tensor, A: Tensor, P: Tensor, free: sweep.Blocks) -> Tensor:
        return (sweep.sweep_fused if self._fused else sweep.sweep_torch)(X, self.model.E, A, P, free)

    def _sums(self, free: sweep.Blocks) -> Tensor:
        A, P = self.model.A, self.model.P
        return self._sweep(self.pixels, A.view(-1, A.shape[-1]), P.view(-1), free)

    def _noise_energy(self) -> float:
        """The L that noise alone would leave."""
        X, noise = self.pixels, self._option("noise")
        if noise is None:
            noise = float(band_variances(X[:: len(X) // SIZE + 1].cpu()).mean()) if len(X) else 0.0
        return sum(self._ranks.gather(noise * X.numel()))

    def _status(self) -> Status | None:
        if self._penalty is not None:  # The noise says nothing about how low a penalty can fall.
            return super()._status()
        if "floor" not in self._progress:
            self._progress["floor"] = self._noise_energy()
        return Status.NOISE_FLOOR if float(self._progress["loss"]) < self._progress["floor"] else super()._status()
