"""What the solvers share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._math.scores import as_tensor
from .._model import MultilinearMixture
from .._ranks import Ranks
from .._status import Status


class Solver(torch.optim.Optimizer):
    """An optimizer that fits a `MultilinearMixture` to pixels. It needs no gradients."""

    stage = ""

    def __init__(self, model: MultilinearMixture, pixels: Any, distributed: bool, **options: Any) -> None:
        if not isinstance(model, MultilinearMixture):
            raise TypeError(f"Pass the MultilinearMixture itself, not a {type(model).__name__}.")
        X, bands = as_tensor(pixels).detach(), model.E.shape[1]
        if X.shape[-1:] != (bands,) or X.numel() != model.P.numel() * bands:
            raise ValueError(f"The model needs pixels of shape {(*model.P.shape, bands)}, but got {(*X.shape,)}.")
        if not X.is_meta and not X.sum(-1).isfinite().all():
            raise ValueError("Some pixels hold NaN or infinity. Leave them out, or call unmix, which masks them.")
        if not options["tol"] >= 0:
            raise ValueError(f"tol is {options['tol']}. It must be zero or more.")
        if not 0 <= options.get("held", 0) <= len(model.E):
            raise ValueError(f"held is {options['held']}, but the model has {len(model.E)} endmembers.")
        super().__init__([model.E, model.A, model.P], options)
        self.model, self._ranks = model, Ranks(distributed)
        self._given = self._converted = X.reshape(-1, bands)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("model", "_ranks", "_given", "_converted")
        return super().__getstate__() | {name: getattr(self, name) for name in kept}

    @property
    def pixels(self) -> Tensor:
        """(n, bands), on the model's device and in its dtype."""
        E, X = self.model.E, self._converted
        if X.dtype != E.dtype or X.device != E.device or not X.is_contiguous():
            self._converted = self._given.to(E.device, E.dtype).contiguous()
        return self._converted

    @property
    def steps(self) -> int:
        """How many steps have been taken."""
        return int(self._progress.get("steps", 0))

    @property
    def _progress(self) -> dict[str, Any]:
        return self.state[self.model.E]

    def _option(self, name: str) -> Any:
        return self.param_groups[0][name]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Returns the objective, or the value of the closure, which is called first."""
        with torch.enable_grad():
            value = closure() if closure else None
        with torch.no_grad():
            loss = self._step()
        progress = self._progress
        progress.update(steps=self.steps + 1, before=progress.get("loss"), loss=loss)
        return loss.to(self.model.E.dtype, copy=True) if value is None else value

    def _step(self) -> Tensor:
        raise NotImplementedError

    def status(self) -> Status | None:
        """Why the solver can stop, or None while it should go on. With `tol=0` it always should."""
        return self._status() if self.steps and self._option("tol") > 0 else None

    def _status(self) -> Status | None:
        loss, before = float(self._progress["loss"]), self._progress["before"]
        # No step raises the objective, so a rise is rounding, which is all that is left of a perfect fit.
        settled = before is not None and float(before) - loss <= self._option("tol") * float(before)
        return Status.CONVERGED if settled else None
