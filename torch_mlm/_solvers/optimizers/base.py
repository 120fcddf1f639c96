"""What the solvers share."""

import copy
import inspect
from collections.abc import Callable
from enum import Enum
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.errors import InputError, warn
from ..._common.ranks import Ranks
from ..._common.sample import some_rows
from ..._common.tensors import as_tensor, scale_problem, solver_mode
from ..._model import MultilinearMixture, pixel_blocks

_WHOLE_STEPS = {"lr": 1.0}  # A solver finds its own step lengths, but Lightning's monitors read this.
_PIXELS_FOR_SCALE = 1000  # Enough to tell reflectance from percent.


class Status(Enum):
    """Why a solver stopped. A result's `message` says what to change, if anything."""

    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    MAX_STEPS = "max_steps"


class Solver(torch.optim.Optimizer):
    """An optimizer that fits a `MultilinearMixture` to pixels. It needs no gradients.

    A subclass writes `_step`, and perhaps `_status`. It reads its settings with `_option`, sums over the processes with
    `_ranks`, and keeps in `_progress` whatever a `state_dict` must hold.
    """

    stage = ""  # What a history calls its steps.
    _copied: tuple[str, ...] = ("model", "_ranks", "_given", "_converted")  # torch copies and pickles only its own.
    _warned_of_gradients = False

    # torch wraps this method for torch.compile, and the wrapper's import takes as long as that of torch itself.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)

    def __init__(self, model: MultilinearMixture, pixels: ArrayLike, distributed: bool, **options: Any) -> None:
        if not isinstance(model, MultilinearMixture):
            raise TypeError(f"Pass the MultilinearMixture itself, not a {type(model).__name__}.")
        X = _checked_pixels(model, pixels)
        if not options["tol"] >= 0:
            raise InputError(f"tol is {options['tol']}. It must be zero or more.")
        if not 0 <= options.get("held", 0) <= len(model.E):
            raise InputError(f"held is {options['held']}, but the model has {len(model.E)} endmembers.")
        if type(model).forward is not MultilinearMixture.forward:
            warn(
                f"{type(self).__name__} fits the {model.mixing.name} model, and does not call {type(model).__name__}'s "
                "own forward. To change the physics, write a torch_mlm.MixingModel and pass it as model=."
            )
        blocks = [getattr(model, name) for name in ("E", *pixel_blocks(model))]
        super().__init__(blocks, options | _WHOLE_STEPS)
        self.model = model
        self._ranks = Ranks(distributed)
        self._given = X
        self._converted = X

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in self._copied}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As torch's, but the progress keeps its precision. torch would round it to the model's dtype."""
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

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Returns the objective, or the value of the closure, which is called first."""
        value = None if closure is None else self._call(closure)
        with solver_mode(self.model.E.device):
            loss = self._step()
        self._progress.update(steps=self.steps + 1, before=self._progress.get("loss"), loss=loss)
        return loss.to(self.model.E.dtype, copy=True) if value is None else value

    def status(self) -> Status | None:
        """Why the solver can stop, or None while it should go on. With `tol=0` it is always None."""
        if self.steps == 0 or self._option("tol") == 0:
            return None
        return self._status()

    def _step(self) -> Tensor:
        """Move the model, and return the objective over all ranks."""
        raise NotImplementedError

    def _status(self) -> Status | None:
        if self._progress["before"] is None:
            return None
        before = float(self._progress["before"])
        fall = before - float(self._progress["loss"])
        # No step raises the objective, so a rise is rounding, which is all that is left of a perfect fit.
        return Status.CONVERGED if fall <= self._option("tol") * abs(before) else None

    def _option(self, name: str) -> Any:
        return self.param_groups[0][name]

    @property
    def _progress(self) -> dict[str, Any]:
        return self.state[self.model.E]

    def _call(self, closure: Callable[[], Any]) -> Any:
        with torch.enable_grad():
            value = closure()
        left_gradients = any(block.grad is not None for block in self.param_groups[0]["params"])
        if left_gradients and not self._warned_of_gradients:
            self._warned_of_gradients = True
            warn(
                f"The closure left gradients, which {type(self).__name__} does not use. To add a term to the "
                "objective, pass it as penalty= to ProjectedBCD."
            )
        return value


def _checked_pixels(model: MultilinearMixture, pixels: ArrayLike) -> Tensor:
    """The pixels as (n, bands), if they suit the model."""
    X = as_tensor(pixels).detach()
    bands = model.E.shape[1]
    if X.shape[-1:] != (bands,) or X.numel() != model.P.numel() * bands:
        raise InputError(f"The model needs pixels of shape {(*model.P.shape, bands)}, but got {tuple(X.shape)}.")
    X = X.reshape(-1, bands)
    if not X.is_meta and not X.sum(-1).isfinite().all():
        raise InputError("Some pixels hold NaN or infinity. Leave them out, or call unmix, which masks them.")
    # It is no error, because the linear model with fixed spectra works on any scale.
    problem = scale_problem(some_rows(X, _PIXELS_FOR_SCALE))
    if problem:
        warn(problem)
    return X
