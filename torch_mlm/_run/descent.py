"""The paper's solver over a whole scene: tile by tile, on every rank, with checkpoints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._finders.vca import vca
from .._io.image import Input
from .._kernels.sweep import Blocks, no_sums
from .._math.noise import band_variances
from .._math.sample import Sample
from .._math.scores import match
from .._model import MultilinearMixture
from .._optim.bcd import ProjectedBCD
from .._solve.linear import fcls
from .drive import Trace, drive
from .job import Job
from .learn import conclude, settle_count
from .learned import Learned, given_spectra
from .log import Log
from .workspace import Workspace

_BETWEEN_CHECKPOINTS = 4e9  # Values swept by each rank: a few seconds' work.


@dataclass
class _Part:
    """A tile of this rank's, with what is kept of it between sweeps."""

    item: Input
    rows: range
    X: Tensor | None = None
    valid: Any = None
    state: tuple[Tensor, Tensor] | None = None
    room: tuple[Tensor, Tensor] | None = None  # for the state


def _lifted(job: Job, reflectance: Any) -> Tensor:
    """The paper's solver works on what mixes linearly between bounces."""
    values = torch.as_tensor(reflectance)
    return job.placed(values if job.model.lifted is job.model else job.model.lift(values.double()).to(values.dtype))


def state_array(job: Job, space: Workspace, item: Input, m: int, slot: int) -> Any:
    """A and P of one cube. Two slots take turns, so that a crash always leaves one whole."""
    name = f"state-{job.inputs.all.index(item)}-{slot}"
    return space.array(None, name, (item.rows * item.columns,), (m + 1,), f"f{job.inputs.dtype.itemsize}")


def require_state(job: Job, space: Workspace, m: int, slot: int) -> None:
    """On resuming: an array that has gone missing would be read as zeros."""
    for path in (state_array(job, space, item, m, slot).path for item in job.inputs.good):
        if (None, path.stem) in space.new:
            path.unlink()
            raise ValueError(
                f"{path} is missing or cut short, so the run cannot be resumed. Run it again into a new folder."
            )


class _TiledBCD(ProjectedBCD):
    """Sweeps the scene. Its model holds only the sample that is logged, whose pixels follow the same E."""

    def __init__(self, job: Job, space: Workspace, model: MultilinearMixture, X: Tensor, noise: float) -> None:
        options: dict[str, Any] = {} if job.settings.tol is None else {"tol": job.settings.tol}
        super().__init__(model, X, noise=noise, held=job.held, distributed=job.ranks.size > 1, **options)
        self.job, self.space, self.slot, (m, bands) = job, space, None, model.E.shape
        inputs, size = job.inputs.good, job.inputs.dtype.itemsize
        self.parts = [_Part(item, rows) for item in inputs for rows in item.tiles(job.share(item), job.tile_pixels(m))]
        pixels, budget = sum(item.rows * item.columns for item in inputs) / job.ranks.size, job.settings.budget
        in_memory = job.settings.memory is None and len(inputs) == 1 and inputs[0].cube.resident
        self.keeps_pixels = in_memory or pixels * bands * size <= budget / 2
        self.keeps_state = self.keeps_pixels or space.root is None or pixels * (m + 1) * size <= budget / 4
        self.interval = max(1, int(_BETWEEN_CHECKPOINTS / (pixels * bands))) if self.keeps_pixels else 1
        self.values = 0
        # What outlives a tile is made before any is read. Made between them, it keeps their freed memory from reuse.
        for part in self.parts if self.keeps_state and not self.keeps_pixels else ():
            count = len(part.rows) * part.item.columns
            part.room = model.E.new_empty(count, m), model.E.new_empty(count)

    def _array(self, item: Input, slot: int) -> Any:
        return state_array(self.job, self.space, item, len(self.model.E), slot)

    def _tiles(self) -> Iterator[tuple[_Part, Tensor, Tensor, Tensor]]:
        for part in self.parts:
            X, state = part.X, part.state
            if X is None:
                tile = part.item.read(part.rows)
                X, part.valid = _lifted(self.job, tile.X), slice(None) if tile.valid.all() else tile.valid
            if state is None and self.slot is None:
                state = fcls(X, self.model.E) if len(X) else X.new_zeros(0, len(self.model.E)), X.new_zeros(len(X))
            elif state is None:
                width = part.item.columns
                z = self._array(part.item, self.slot)[part.rows.start * width : part.rows.stop * width][part.valid]
                state = tuple(torch.from_numpy(t.copy()).to(X.device) for t in (z[:, :-1], z[:, -1]))  # type: ignore[assignment]
            assert state is not None
            if part.room and part.state is None:
                state = part.room[0][: len(X)].copy_(state[0]), part.room[1][: len(X)].copy_(state[1])
            part.X, part.state = X if self.keeps_pixels else None, state if self.keeps_state else None
            yield part, X, *state

    @property
    def _spare(self) -> int:
        return int(self.slot == 0)

    def _put(self, part: _Part, A: Tensor, P: Tensor) -> None:
        z = np.zeros((len(part.rows) * part.item.columns, A.shape[1] + 1), f"f{A.element_size()}")
        z[part.valid] = torch.cat([A, P.unsqueeze(1)], 1).cpu().numpy()
        self._array(part.item, self._spare).write(part.rows.start * part.item.columns * z.shape[1], z)

    def _sums(self, free: Blocks) -> Tensor:
        sums, self.values = no_sums(self.model.E), 0
        for part, X, A, P in self._tiles():
            sums += self._sweep(X, A, P, free)
            self.values += X.numel()
            if not self.keeps_state:
                self._put(part, A, P)
                part.valid = None
        if len(self.pixels):
            super()._sums(free)
        return sums

    def _noise_energy(self) -> float:
        return self._option("noise") * sum(self._ranks.gather(self.values))

    def flush(self) -> None:
        """Make the spare slot hold the present A and P, on every rank, and switch to it."""

        def write() -> None:
            if self.steps == 0:
                for part, _, A, P in self._tiles():
                    self._put(part, A, P)
            elif self.keeps_state:
                for part in self.parts:
                    self._put(part, *part.state)  # type: ignore[misc]

        self._ranks.each(write)
        self.slot = self._spare  # type: ignore[assignment]


def _start(job: Job, sample: Sample) -> dict[str, Any]:
    (m, evidence, warnings), E, X = (
        settle_count(job, sample),
        _lifted(job, given_spectra(job)).cpu(),
        _lifted(job, sample.pixels).cpu(),
    )
    if m > len(E):
        found = vca(X, min(m, *X.shape), seed=job.settings.seed).clamp(0, 1).double()
        taken = match(found, E)[0][: len(found) - (m - len(E))] if len(E) else []
        E = torch.cat([E, found[[k for k in range(len(found)) if k not in taken]]])
    noise = float(band_variances(X).mean())
    return {"E": E.tolist(), "noise": noise, "evidence": evidence, "warnings": warnings, "history": [], "slot": None}


def descend(job: Job, space: Workspace, sample: Sample, log: Log | None) -> Learned:
    """The method "bcd"."""
    saved = job.ranks.first(lambda: space.recall("descent") or _start(job, sample))
    E = torch.tensor(saved["E"], dtype=job.inputs.dtype, device=job.device)
    X = _lifted(job, sample.pixels[: None if log else 0])
    model = MultilinearMixture(E, fcls(X, E) if len(X) else X.new_zeros(0, len(E)))
    model.P.requires_grad_(job.model.traits.bounces)
    model.E.requires_grad_(job.blind)
    solver, trace = _TiledBCD(job, space, model, X, saved["noise"]), Trace(saved["history"])
    if trace.history:
        solver.slot = saved["slot"]
        job.ranks.first(lambda: require_state(job, space, len(E), saved["slot"]))
        solver.state[model.E].update(steps=len(trace.history), loss=saved["loss"])
    job.ranks.first(
        lambda: [solver._array(item, slot) and None for item in job.inputs.good for slot in (0, 1) if space.root]
    )

    def checkpoint() -> None:
        if log:
            z = job.model.join(model.A, model.unknowns)
            log.show(solver.steps, trace.history[-1], job.model, job.model.lower(model.E), z)
        if space.root is not None and solver.steps % solver.interval == 0:
            solver.flush()
            now = {"E": model.E, "history": trace.history, "slot": solver.slot, "loss": solver.state[model.E]["loss"]}
            job.ranks.first(lambda: space.remember("descent", saved | now))

    drive(job, solver, trace, checkpoint)
    solver.flush()
    kind, reason = ("descent", "The paper's descent.") if job.blind else ("given", "The spectra were given.")
    learned = conclude(job, job.model.lower(model.E.detach().cpu().double()), trace, kind, reason)
    learned.gauge(job, torch.from_numpy(sample.pixels))
    learned.evidence, learned.warnings, learned.slot = (
        saved["evidence"],
        saved["warnings"] + learned.warnings,
        solver.slot,
    )
    return learned
