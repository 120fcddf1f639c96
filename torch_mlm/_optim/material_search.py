"""The blind solver, as an optimizer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._model import MultilinearMixture
from .._status import Status
from .blind import search
from .gauss_newton import fit_pixels, is_linear
from .sample import Sample, draw
from .solver import Solver
from .stages import Finding, Stages, Step


class MaterialSearch(Solver):
    """Finds the endmembers, as `method="auto"` does. A step returns the squared misfit of its stage.

    Step until `status()` is set. `stage` names the stage, and at the end `kind`, `reason` and `warnings` explain the
    result. A and P are refitted to E at each step; freeze A to save that time. Freeze P at zero for the linear model.

    Args:
        model: receives the result.
        pixels: (..., bands).
        started: how many leading rows of the model's E are a start. The rest are ignored.
        held: how many of those stay as they are.
        seed, tol: of the search.
        distributed: as for `ProjectedBCD`. Only a bounded sample of the pixels travels.

    >>> from torch_mlm import MultilinearMixture, make_scene, score
    >>> scene = make_scene(3, (1500,), bands=40)
    >>> model = MultilinearMixture(torch.zeros(3, 40), torch.full((1500, 3), 1 / 3))
    >>> optimizer = MaterialSearch(model, scene.cube)
    >>> while not optimizer.status():
    ...     loss = optimizer.step()
    >>> optimizer.kind, score(model, scene)["sam"] < 0.5
    ('simplex', True)
    """

    _stages: Stages[Finding] | None = None
    _finding: Finding | None = None

    def __init__(
        self,
        model: MultilinearMixture,
        pixels: Any,
        *,
        started: int = 0,
        held: int = 0,
        seed: int = 0,
        tol: float = 3e-5,
        distributed: bool = False,
    ) -> None:
        super().__init__(model, pixels, distributed, started=max(started, held), held=held, seed=seed, tol=tol)

    @property
    def kind(self) -> str | None:
        """ "simplex" or "archetypes", once the search has ended."""
        return self._finding.kind if self._finding else None

    @property
    def reason(self) -> str:
        return self._finding.reason if self._finding else ""

    @property
    def warnings(self) -> list[str]:
        return self._finding.warnings if self._finding else []

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The search is deterministic, so its state is its start and a count. The next step replays it."""
        super().load_state_dict(state_dict)
        self._stages = self._finding = None

    def _begin(self) -> Stages[Finding]:
        model, seed = self.model, self._option("seed")
        if not model.E.requires_grad:
            raise ValueError("MaterialSearch learns E, but E is frozen. Unfreeze it, or use GaussNewton.")
        start = self._progress.setdefault("start", model.E[: self._option("started")].clone())
        X = self.pixels.cpu().numpy()
        first = sum(self._ranks.gather(len(X))[: self._ranks.rank])
        parts = self._ranks.gather(draw([Sample(np.arange(first, first + len(X)), X)], seed))
        pixels = torch.from_numpy((draw(parts, seed) if len(parts) > 1 else parts[0]).pixels).to(model.E.device)
        if len(model.E) > min(pixels.shape):
            raise ValueError(f"{len(model.E)} endmembers cannot be learned from pixels of shape {(*pixels.shape,)}.")
        return search(
            pixels, len(model.E), start, self._option("held"), is_linear(model), seed, self._option("tol") or 3e-5
        )

    def _advance(self) -> Step | Finding:
        assert self._stages is not None
        try:
            return next(self._stages)
        except StopIteration as stop:
            return stop.value

    def _step(self) -> Tensor:
        model, count, found = self.model, 1, None
        if self._stages is None:
            self._stages, count = self._begin(), self.steps + 1
        for _ in range(count):
            if self._finding is None:
                found = self._ranks.first(self._advance)
                self._finding = found if isinstance(found, Finding) else None
        if found is not None:
            held = self._option("held")
            model.E[held:] = found.E[held:].nan_to_num(0).clamp(0, 1).to(model.E)
            self._progress["misfit"] = found.loss
        self.stage = found.stage if isinstance(found, Step) else "pixels"
        self._progress["ended"] = self._finding is not None
        if model.A.requires_grad:
            error = fit_pixels(model, self.pixels, 200 if self._finding else 3, found is not None)
            if self._finding:
                return self._ranks.add(error)
        return self._ranks.add(model.E.new_tensor(self._progress["misfit"] * len(self.pixels), dtype=torch.float64))

    def _status(self) -> Status | None:
        return Status.CONVERGED if self._progress["ended"] else None
