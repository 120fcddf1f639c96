"""The paper's block coordinate descent."""

from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.band_noise import band_variances
from ..._common.sample import SIZE, some_rows
from ..._model import MultilinearMixture, effective_probability, free_blocks
from . import sweep
from .base import Solver, Status
from .blocks import BlockDescent, Penalty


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

    L is the paper's objective, Σ ((1 − p + p x) y − x)² for pixels x and their linear mixtures y. For any model but the
    multilinear and the linear one, it is the squared reconstruction error.

    >>> from torch_mlm import MultilinearMixture, fcls, make_scene, vca
    >>> X = make_scene(3, (200,), bands=30).cube
    >>> E = vca(X, 3).clip(0, 1)
    >>> optimizer = ProjectedBCD(MultilinearMixture(E, fcls(X, E)), X)
    >>> bool(optimizer.step() > optimizer.step())
    True
    """

    stage = "sweep"
    _copied = (*Solver._copied, "_penalty")
    _penalty: Penalty | None = None

    def __init__(
        self,
        model: MultilinearMixture,
        pixels: ArrayLike,
        *,
        tol: float = 1e-3,
        noise: float | None = None,
        held: int = 0,
        fused: bool = True,
        distributed: bool = False,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(model, pixels, distributed, tol=tol, noise=noise, held=held, fused=fused)
        if penalty is not None and not callable(penalty):
            raise TypeError(f"penalty must be a function of the model, not a {type(penalty).__name__}.")
        self._penalty = penalty

    def _step(self) -> Tensor:
        if self._penalty is None and self.model.physics.traits.is_papers:
            return self._papers_sweep()
        dampings = self._progress.setdefault("dampings", {})
        descent = BlockDescent(self.model, self.pixels, self._penalty, self._option("held"), self._ranks)
        return descent.sweep(dampings)

    def _papers_sweep(self) -> Tensor:
        names = free_blocks(self.model)
        free = sweep.FreeBlocks(A="A" in names, P="P" in names, E="E" in names)
        sums = self._ranks.add(self._sums(free))
        if free.E:
            sweep.step_endmembers(self.model.E, sums, self._option("held"))
        return sums[0].clone()  # L leads the sums.

    def _sums(self, free: sweep.FreeBlocks) -> Tensor:
        """Update A and P of all this rank's pixels, and return the sums that the update of E needs."""
        A = self.model.A.view(-1, len(self.model.E))
        P = effective_probability(self.model).view(-1)
        return self._sweep(self.pixels, A, P, free)

    def _sweep(self, X: Tensor, A: Tensor, P: Tensor, free: sweep.FreeBlocks) -> Tensor:
        """As `_sums`, for any pixels."""
        sweep_pixels = sweep.sweep if self._option("fused") else sweep.sweep_torch
        return sweep_pixels(X, self.model.E, A, P, free)

    def _status(self) -> Status | None:
        if self._penalty is None:  # The noise says nothing about how low a penalty can fall.
            if "floor" not in self._progress:
                self._progress["floor"] = self._noise_energy()
            if float(self._progress["loss"]) < self._progress["floor"]:
                return Status.NOISE_FLOOR
        return super()._status()

    def _noise_energy(self) -> float:
        """The L that noise alone would leave, over all ranks."""
        X = self.pixels
        variance = self._option("noise")
        if variance is None:
            sample = some_rows(X, SIZE).cpu()
            variance = float(band_variances(sample).mean()) if len(sample) else 0.0
        return sum(self._ranks.gather(variance * X.numel()))
