"""Stepping an optimizer to its end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._optim.solver import Solver
from .._status import Status
from .job import Job
from .progress import Progress


@dataclass
class Trace:
    """How the optimizer fared."""

    history: list[dict[str, Any]] = field(default_factory=list)
    status: str | None = None  # a value of Status


def drive(job: Job, solver: Solver, trace: Trace, after: Callable[[], None]) -> Trace:
    """`after` is called after each step but the last."""
    limit = 1000 if job.settings.max_steps is None else job.settings.max_steps
    sweeps, status = solver.stage == "sweep", None
    with Progress("Sweeps" if sweeps else "Steps", limit - solver.steps if sweeps else None, job.ranks, "step") as bar:
        while not status and solver.steps < limit:
            objective = float(solver.step())
            trace.history.append({"stage": solver.stage, "objective": objective})
            status = solver.status()
            bar.advance()
            if not status and solver.steps < limit:
                after()
    trace.status = (status or Status.MAX_STEPS).value
    return trace
