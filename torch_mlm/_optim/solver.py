"""What the solvers share."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._math.tensors import as_tensor, host_default
from .._model import MultilinearMixture
from .._ranks import Ranks
from .._status import Status

_WHOLE_STEPS = {"lr": 1.0}  # A solver finds its own step lengths, but Lightning's monitors read this.


class Solver(torch.optim.Optimizer):
    """An optimizer that fits a `MultilinearMixture` to pixels. It needs no gradients."""

    stage = ""
    _kept: tuple[str, ...] = ("model", "_ranks", "_given", "_converted")  # by a copy
    _warned = False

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
        if type(model).forward is not MultilinearMixture.forward:
            warnings.warn(
                f"{type(self).__name__} fits the {model.mixing.name} model, and does not call {type(model).__name__}'s "
                "own forward. To change the physics, write a torch_mlm.MixingModel and pass it as model=.",
                stacklevel=3,
            )
        super().__init__([getattr(model, name) for name in ("E", *model._maps)], options | _WHOLE_STEPS)
        self.model, self._ranks = model, Ranks(distributed)
        self._given = self._converted = X.reshape(-1, bands)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in self._kept}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As torch's, which however would round the progress to the model's dtype."""
        super().load_state_dict(state_dict)
        self.param_groups[0].update(_WHOLE_STEPS)
        self.state[self.model.E] = copy.deepcopy(state_dict["state"].get(0, {}))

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
        value = None if closure is None else self._call(closure)
        with torch.no_grad(), host_default():
            loss = self._step()
        progress = self._progress
        progress.update(steps=self.steps + 1, before=progress.get("loss"), loss=loss)
        return loss.to(self.model.E.dtype, copy=True) if value is None else value

    def _call(self, closure: Callable[[], Any]) -> Any:
        with torch.enable_grad():
            value = closure()
        if not self._warned and any(block.grad is not None for block in self.param_groups[0]["params"]):
            self._warned = True
            warnings.warn(
                f"The closure left gradients, which {type(self).__name__} does not use. To add a term to the "
                "objective, pass it as penalty= to ProjectedBCD.",
                stacklevel=4,
            )
        return value

    def _step(self) -> Tensor:
        raise NotImplementedError

    def status(self) -> Status | None:
        """Why the solver can stop, or None while it should go on. With `tol=0` it always should."""
        return self._status() if self.steps and self._option("tol") > 0 else None

    def _status(self) -> Status | None:
        loss, before = float(self._progress["loss"]), self._progress["before"]
        # No step raises the objective, so a rise is rounding, which is all that is left of a perfect fit.
        settled = before is not None and float(before) - loss <= self._option("tol") * abs(float(before))
        return Status.CONVERGED if settled else None
