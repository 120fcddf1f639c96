"""How a run ended. Whatever was learned, the mapped pixels have the last word."""

from typing import Any, NamedTuple

from .._map.tally import Tally
from .._methods import Method
from .._methods.known import WATCHED_STAGE
from .._solve.pixels import MOST_STEPS
from .._solve.problem import Convergence
from .._status import Status


class Ending(NamedTuple):
    history: list[dict[str, Any]]
    status: Status
    message: str


def ending_of(method: Method, convergence: Convergence, tally: Tally) -> Ending:
    """`convergence` and `tally` are those of the mapped pixels."""
    options, account = method.options, method.account
    history = list(account.history)
    if history and history[-1]["stage"] in ("pixels", WATCHED_STAGE):  # The scene takes the place of the sample.
        smoothed_loss = tally.squares * method.bands.count
        history[-1] = {"stage": "pixels", "objective": smoothed_loss if options.smoothness else convergence.loss}
    elif account.status is None:
        history += _steps_of_the_pixels(method, convergence)

    unsettled = f"{convergence.unsettled:,} of {tally.valid:,} pixels"
    steps = len(history)
    if account.status is not None:
        status = Status(account.status)
    else:
        status = Status.MAX_STEPS if convergence.unsettled or _runs_all_steps(method) else Status.CONVERGED

    if status is Status.NOISE_FLOOR:
        message = f"Stopped after {steps} steps, when the residual fell to the noise. Set tol=0 and max_steps to go on."
    elif status is Status.CONVERGED:
        message = "Converged in 1 step." if steps == 1 else f"Converged in {steps} steps."
        if convergence.unsettled:
            message += f" {unsettled} were still creeping after {MOST_STEPS} steps of their own."
    elif options.tol == 0:
        message = f"Ran all max_steps={steps} steps, as tol=0 asks. Raise max_steps to go on."
    elif account.status is None:
        message = f"Stopped at max_steps={_most_steps(method)} while {unsettled} were still improving; raise max_steps."
    else:
        message = f"Stopped at max_steps={steps} while still improving; raise max_steps."
    return Ending(history, status, message)


def _steps_of_the_pixels(method: Method, convergence: Convergence) -> list[dict[str, Any]]:
    losses = convergence.losses()
    if _runs_all_steps(method):  # The solver stops where nothing moves any more.
        losses += losses[-1:] * (_most_steps(method) - len(losses))
    return [{"stage": "pixels", "objective": loss} for loss in losses]


def _runs_all_steps(method: Method) -> bool:
    return method.pixel_limits().get("tol") == 0


def _most_steps(method: Method) -> int:
    return int(method.pixel_limits().get("steps", MOST_STEPS))
