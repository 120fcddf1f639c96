"""Stepping a solver to its end: in a plain loop, or under Lightning when there is something to log."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._io.open import as_numpy
from .._optim.solver import Solver
from .._status import Status
from .job import Job
from .progress import Progress


@dataclass
class Course:
    """How the solver fared."""

    history: list[dict[str, Any]] = field(default_factory=list)
    status: str | None = None  # a value of Status


def is_watched(job: Job) -> bool:
    return job.settings.log_dir is not None and job.ranks.rank == 0


def reference_of(job: Job) -> Any:
    """The user's reference on the used bands, checked against the cubes."""
    if (given := job.settings.reference) is None:
        return None
    found = {name: getattr(given, name, None) for name in ("endmembers", "abundances", "probability")}
    E, A, P = (None if value is None else as_numpy(value, "The reference") for value in found.values())
    used, pixels = job.inputs.used, sum(item.rows * item.columns for item in job.inputs.good)
    if E is None or E.ndim != 2 or E.shape[1] != len(used):
        raise ValueError(
            f"reference needs endmembers of shape (m, {len(used)}), but has {None if E is None else E.shape}."
        )
    for name, values, size in (("abundances", A, pixels * len(E)), ("probability", P, pixels)):
        if values is not None and values.size != size:
            raise ValueError(f"reference has {name} of shape {values.shape}, but the cube has {pixels} pixels.")
    return SimpleNamespace(endmembers=job.working(E[:, used].astype(float)), abundances=A, probability=P)


def drive(
    job: Job, solver: Solver, index: np.ndarray, most: int, course: Course, after: Callable[[], None] | None = None
) -> Course:
    """`index` numbers the model's pixels in the scene. `after` is called after each step but the last."""
    limit = most if job.settings.max_steps is None else job.settings.max_steps
    sweeps = solver.stage == "sweep"
    with Progress("Sweeps" if sweeps else "Steps", limit - solver.steps if sweeps else None, job.ranks, "step") as bar:

        def record(loss: Any) -> bool:
            """Returns whether to stop."""
            course.history.append({"stage": solver.stage, "objective": float(loss)})
            status = solver.status()
            course.status = status.value if status else None
            bar.advance()
            if after and not status and solver.steps < limit:
                after()
            return status is not None or solver.steps >= limit

        if solver.steps < limit and is_watched(job):
            from ..lightning._watch import fit_watched

            first = job.inputs.good[0]
            fit_watched(solver, record, job.settings.log_dir, reference_of(job), index, first.shape[:-1])
        elif solver.steps < limit:
            while not record(solver.step()):
                pass
    course.status = course.status or Status.MAX_STEPS.value
    return course
