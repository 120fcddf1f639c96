"""The blind solver, as an optimizer."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.errors import InputError
from ..._common.remarks import Level, sentences
from ..._common.sample import SIZE, Sample, draw
from ..._common.tensors import at_least_single, widest
from ..._model import MultilinearMixture
from ..._models import MixingModel, Physics
from ..._results.manifest import Table
from ..._solvers.optimizers.base import Solver, Status
from ..._solvers.optimizers.gauss_newton import fit_pixels, moving_part
from ..._solvers.pixels import MOST_STEPS
from ..._solvers.threads import serial_torch
from .base import FoundSpectra, Interim, SearchTask, Stages
from .search import FINDER_NAMES, search

_TOL = 3e-5  # Of the loss. It is far below what the noise of a sample leaves open.
_STEPS_BETWEEN = 3  # Of the pixel solver, by which A and P follow an E that is still moving.


class MaterialSearch(Solver):
    """Finds the endmembers, as `method="auto"` does. A step returns the squared misfit of its stage.

    Step until `status()` is set. `stage` names the stage, and at the end `kind`, `reason`, `candidates` and `warnings`
    explain the result. A and P are refitted to E at each step; freeze A to save that time. Freeze P at zero for the
    linear model.

    Args:
        model: receives the result.
        pixels: (..., bands).
        started: how many leading rows of the model's E are a start. The rest are ignored.
        held: how many of those stay as they are.
        seed, tol, finder: of the search, as for `unmix`.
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

    _stages: Stages[FoundSpectra] | None = None

    def __init__(
        self,
        model: MultilinearMixture,
        pixels: ArrayLike,
        *,
        started: int = 0,
        held: int = 0,
        seed: int = 0,
        tol: float = _TOL,
        distributed: bool = False,
        finder: str = "auto",
    ) -> None:
        if finder not in FINDER_NAMES:
            raise InputError(f"finder is {finder!r:.40}. Choose one of {', '.join(FINDER_NAMES)}.")
        super().__init__(
            model, pixels, distributed, started=max(started, held), held=held, seed=seed, tol=tol, finder=finder
        )

    @property
    def stage(self) -> str:  # type: ignore[override]
        return self._progress.get("stage", "")

    @property
    def kind(self) -> str | None:
        """Which finder's endmembers these are, once the search has ended."""
        return self.finding.kind if self.finding else None

    @property
    def reason(self) -> str:
        return self.finding.reason if self.finding else ""

    @property
    def warnings(self) -> list[str]:
        return sentences(self.finding.remarks, Level.WARNING) if self.finding else []

    @property
    def candidates(self) -> Table:
        """Each finder's score."""
        return self.finding.candidates if self.finding else []

    @property
    def _mixing(self) -> Physics:
        return moving_part(self.model)

    @property
    def finding(self) -> FoundSpectra | None:
        """All that the search found, once it has ended. Its E is lifted, so for Hapke's model it holds albedos."""
        content = self._progress.get("finding")
        return FoundSpectra.from_content(content) if content else None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The search is deterministic, so until it ends its state is a start and a count. The next step replays it."""
        super().load_state_dict(state_dict)
        self._stages = None

    def _begin(self) -> Stages[FoundSpectra]:
        model = self.model
        mixing = self._mixing
        if not model.E.requires_grad:
            raise InputError("MaterialSearch learns E, but E is frozen. Unfreeze it, or use GaussNewton.")
        start = self._progress.setdefault("start", model.E[: self._option("started")].clone())
        pixels = self._sample()
        if len(model.E) > min(pixels.shape):
            raise InputError(f"{len(model.E)} endmembers cannot be learned from pixels of shape {(*pixels.shape,)}.")
        task = SearchTask(
            m=len(model.E),
            given=mixing.lift(start.cpu().double()),
            held=self._option("held"),
            model=mixing.lifted,
            generator=torch.Generator().manual_seed(self._option("seed")),
            tol=self._option("tol") or _TOL,
        )
        return search(mixing.lift(pixels), task, self.param_groups[0].get("finder", "auto"))

    def _sample(self) -> Tensor:
        """Distinct pixels of all the ranks, the same on each."""
        seed = self._option("seed")
        first = sum(self._ranks.gather(len(self.pixels))[: self._ranks.rank])
        tiles = enumerate(self.pixels.split(SIZE))
        own = (Sample(first + i * SIZE + np.arange(len(X)), at_least_single(X).cpu().numpy()) for i, X in tiles)
        parts = self._ranks.gather(draw(own, seed, distinct=True))
        return torch.from_numpy((draw(parts, seed, distinct=True) if len(parts) > 1 else parts[0]).pixels)

    def _advance(self) -> Interim | FoundSpectra:
        assert self._stages is not None
        try:
            with serial_torch():
                return next(self._stages)
        except StopIteration as stop:
            return stop.value

    def _search(self) -> Interim:
        count = 1
        if self._stages is None:  # After a checkpoint, the earlier steps are replayed.
            self._stages = self._begin()
            count += self.steps
        for _ in range(count):
            if isinstance(found := self._ranks.first(self._advance), FoundSpectra):
                self._progress.update(finding=found.content(), ended=True)
                self._stages = None
                return Interim("pixels", found.E, found.loss)
        assert isinstance(found, Interim)
        return found

    def _step(self) -> Tensor:
        model = self.model
        progress = self._progress
        held = self._option("held")
        if moved := not progress.get("ended"):
            step = self._search()
            progress.update(stage=step.stage, misfit=step.loss)
            model.E[held:] = self._mixing.lower(step.E[held:].nan_to_num(0).clamp(0, 1)).to(model.E.dtype)
        if model.A.requires_grad:
            steps = MOST_STEPS if progress.get("ended") else _STEPS_BETWEEN
            error = fit_pixels(model, self._mixing, self.pixels, steps, moved)
            if progress.get("ended"):
                return self._ranks.add(error)
        return self._ranks.add(model.E.new_tensor(progress["misfit"] * len(self.pixels), dtype=widest(model.E.device)))

    def _status(self) -> Status | None:
        return Status.CONVERGED if self._progress.get("ended") else None


def find_endmembers(X: Tensor, m: int, seed: int, model: str | MixingModel = "multilinear") -> Tensor:
    """The search's answer for the pixels X (n, bands), where nobody watches its steps."""
    mixture = MultilinearMixture(X.new_zeros(m, X.shape[1]), X.new_full((len(X), m), 1 / m), model=model)
    mixture.A.requires_grad_(False)
    search = MaterialSearch(mixture, X, seed=seed)
    while not search.status():
        search.step()
    return mixture.E.detach()
