"""Stepping an optimizer to its end, and showing each step to the callbacks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.progress import Progress
from .._common.sample import Sample
from .._models import Physics
from .._results.manifest import HistoryEntry
from .._solvers.optimizers.base import Solver, Status
from .._solvers.optimizers.bcd import ProjectedBCD
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Problem


@dataclass
class Snapshot:
    """The present estimate of a fit. Any function of a snapshot can watch one, as `LogScores` and `LogPictures` do.

    Only `endmembers` (m, bands) are needed. A watcher shows what the other fields allow. It takes arrays too.
    """

    endmembers: Tensor
    abundances: Tensor | None = None  # (..., m) of the whole scene, or (n, m) of the pixels in `index`
    probability: Tensor | None = None  # (...)
    pixels: Tensor | None = None  # (..., bands)
    reconstruction: Tensor | None = None  # (..., bands): what the model makes of `pixels`
    objective: Tensor | float | None = None  # the number that the fit lowers
    stage: str = ""  # the name of the stage, if each stage has an objective of its own
    step: int | None = None  # by default the trainer's
    index: Tensor | None = None  # (n,): each pixel's number in the scene
    shape: tuple[int, ...] | None = None  # of the scene, without its bands
    last: bool = False  # whether the fit ends with this snapshot
    epoch: int | None = None  # counted from 1, if an epoch has several steps


Callback = Callable[[Snapshot], object]
_STEPS_FOR_A_PICTURE = 10  # So many steps of the pixel solver show what some endmembers would give.


class Watch:
    """A fit's history, and the callbacks that follow it. They are shown the pixels of `sample`, in a scene of `shape`.

    A method shows every step but its last. That one is shown by `show_last`, when the maps are known.
    """

    def __init__(
        self,
        callbacks: Sequence[Callback] = (),
        sample: Sample | None = None,
        shape: tuple[int, ...] | None = None,
        quiet: bool = False,
    ) -> None:
        self.history: list[HistoryEntry] = []
        self.sample = sample
        self._callbacks = callbacks
        self._shape = shape
        self._quiet = quiet

    @property
    def is_on(self) -> bool:
        return bool(self._callbacks)

    @property
    def pixels(self) -> Tensor:
        assert self.sample is not None
        return torch.from_numpy(self.sample.pixels)

    def record(self, stage: str, objective: float) -> None:
        self.history.append({"stage": stage, "objective": objective})

    def drive(self, solver: Solver, max_steps: int, between_steps: Callable[[], None]) -> Status:
        """Step until the solver's own rules stop it."""
        is_sweeping = isinstance(solver, ProjectedBCD)  # The other solvers end long before their limit.
        title = "Sweeps" if is_sweeping else "Steps"
        with Progress(title, max_steps - solver.steps if is_sweeping else None, self._quiet, "step") as progress:
            while solver.steps < max_steps:
                objective = float(solver.step())
                self.record(solver.stage, objective)
                progress.advance()
                if status := solver.status():
                    return status
                if solver.steps < max_steps:
                    between_steps()
        return Status.MAX_STEPS

    def show(self, model: Physics, E: Tensor, z: Tensor | None = None, last: bool = False) -> None:
        """Show the step that was last recorded. z holds the unknowns of `pixels`, and is solved for by default."""
        if not self.is_on:
            return
        assert self.sample is not None
        X = self.pixels
        if z is None:
            z = solve_pixels(Problem(model, X, E.detach().cpu()), steps=_STEPS_FOR_A_PICTURE).z
        # Copies, because a callback may keep them while the optimizer moves on.
        E = E.detach().to(X, copy=True)
        z = z.detach().to(X, copy=True)
        m = len(E)
        step = self.history[-1]
        snapshot = Snapshot(
            endmembers=E,
            abundances=z[:, :m],
            probability=model.split(z, m).get("probability", torch.zeros_like(z[:, 0])),
            pixels=X,
            reconstruction=model.fitted(E, z),
            objective=step["objective"],
            stage="" if step["stage"] == ProjectedBCD.stage else step["stage"],  # The paper's solver has one objective.
            step=len(self.history),
            index=torch.tensor(self.sample.index),
            shape=self._shape,
            last=last,
        )
        for callback in self._callbacks:
            callback(snapshot)

    def show_last(self, model: Physics, E: Tensor, maps: Mapping[str, Tensor]) -> None:
        """`maps` are the finished method's outputs at `pixels`."""
        if self.history:
            self.show(model, E, model.join(maps["abundances"], maps), last=True)
