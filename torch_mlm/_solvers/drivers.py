"""The two ways of moving spectra downhill: steps with a damped curvature, and L-BFGS where there is only a gradient."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# A step holds several updates, because L-BFGS begins each one by evaluating again where it stands.
_UPDATES_PER_STEP = 4
_TRIALS_PER_STEP = 15


@dataclass
class Damping:
    """Levenberg's rule for what is added to a curvature: more after a step that fails, and less after a good one."""

    level: float
    rise: float
    fall: float
    trials: int  # of one step
    least: float = 0.0

    def levels(self, least_retry: float) -> Iterator[float]:
        """Those to try one step at. To ask for another is to say that the last has failed."""
        for _ in range(self.trials):
            yield self.level
            self.level = max(self.rise * self.level, least_retry)

    def ease(self) -> None:
        self.level = max(self.level / self.fall, self.least)


class _LBFGS(torch.optim.LBFGS):
    """torch's own, without the guard against torch.compile, whose first use imports modules for seconds."""

    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)


def lbfgs_steps(
    objective: Callable[[], Tensor], parameters: Sequence[Tensor], trials: int, settled: float
) -> Iterator[float]:
    """Move the parameters, and yield the objective after each step.

    No step begins after so many `trials` of the objective, or after two in a row that gain less than `settled`.
    """
    optimizer = _LBFGS(parameters, max_iter=_UPDATES_PER_STEP, max_eval=_TRIALS_PER_STEP, line_search_fn="strong_wolfe")
    tried: list[float] = []

    def closure() -> Tensor:
        value = objective()
        for parameter, gradient in zip(parameters, torch.autograd.grad(value, parameters), strict=True):
            parameter.grad = gradient
        tried.append(value.item())
        return value

    has_stalled = False
    while len(tried) < trials:
        starts = [parameter.detach().clone() for parameter in parameters]
        before = optimizer.step(closure).item()
        if not math.isfinite(tried[-1]):  # The line search divides by zero where the objective has a step.
            for parameter, start in zip(parameters, starts, strict=True):
                parameter.detach().copy_(start)
            return
        yield min(tried)
        stalls = before - min(tried) < settled
        if stalls and has_stalled:
            return
        if stalls:  # The curvature that it has learned may be at fault, so it tries once without.
            optimizer.state.clear()
        has_stalled = stalls
