"""`method="bcd"`: the paper's block coordinate descent, over every pixel of a scene."""

from typing import Any, NamedTuple

import msgspec
import torch
from torch import Tensor

from .._common.band_noise import band_variances
from .._common.geometry import match
from .._common.remarks import Remark, Remarks
from .._common.sample import SIZE
from .._model import MultilinearMixture
from .._models import Physics
from .._results.archive import Content, plain
from .._results.manifest import HistoryEntry, Table
from .._solvers.optimizers.bcd import ProjectedBCD
from .._solvers.optimizers.sweep import USUAL_SWEEPS, FreeBlocks, no_sums
from .._solvers.pixels import fcls
from .._solvers.problem import Convergence
from .blind.found import accept_endmembers, max_steps_of, settle_count, tolerance_of
from .blind.published import vca
from .inversion import Inversion, Solution
from .options import KNOWN_SPECTRA, STEPS, MethodOptions
from .records import Bands, Block, Given, Sampling, Sweepable
from .watch import Watch


class _Checkpoint(NamedTuple):
    """What a crash must not lose, beside A and P. It is stored by these names."""

    path: Tensor  # (sweeps, m, bands)
    noise: float
    history: list[HistoryEntry]
    evidence: dict[str, Table]
    remarks: list[Content]


class _SceneBCD(ProjectedBCD):
    """Sweeps a whole scene. Its own model holds only the pixels that are watched, which follow the same E."""

    def __init__(self, scene: Sweepable, model: MultilinearMixture, watched: Tensor, **options: Any) -> None:
        super().__init__(model, watched, distributed=scene.ranks.size > 1, **options)
        self._scene = scene
        self._values = 0  # in this rank's pixels

    def _sums(self, free: FreeBlocks) -> Tensor:
        sums = no_sums(self.model.E)
        self._values = 0
        for X, A, P in self._scene.blocks():
            sums += self._sweep(X, A, P, free)
            self._values += X.numel()
        if len(self.pixels):
            super()._sums(free)
        return sums

    def _noise_energy(self) -> float:
        return self._option("noise") * sum(self._scene.ranks.gather(self._values))


class PapersDescent(Inversion):
    """The descent stops short of the optimum, so a pixel's maps depend on the way that E took.

    That way is kept, and new pixels are swept along it. The scene's own pixels then get their maps again.
    """

    name = "bcd"
    takes = (*KNOWN_SPECTRA, "init", "names_from", "model", "linear", "hapke", *STEPS)
    refusal = "The paper's solver has no {}. Leave it out, or use the method auto."
    finds_spectra = True
    path: Tensor  # (sweeps, m, bands): the lifted E before each sweep. It has one row if E never moved.
    sweeps: Tensor

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__(options, model, bands)
        self.register_buffer("path", torch.zeros(1, 0, bands.count))
        self.register_buffer("sweeps", torch.tensor(0))

    def sampling(self, given: Given) -> Sampling:
        return Sampling(SIZE, sweeps=True)

    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        scene = given.scene
        assert scene is not None
        saved = scene.recall()
        state = _Checkpoint(**saved) if saved else scene.ranks.first(lambda: self._start(X, given))
        self.account.evidence = state.evidence
        self.account.remarks = Remarks(msgspec.convert(state.remarks, list[Remark]))
        watch.history += state.history
        path = list(state.path.to(scene.device))

        watched = self._lift(watch.pixels if watch.is_on else X[:0]).to(scene.device)
        mixture = self._mixture(watched, path[-1])
        mixture.E.requires_grad_(not given.is_complete)
        solver = _SceneBCD(scene, mixture, watched, noise=state.noise, held=given.known.held, **tolerance_of(self))
        if watch.history:
            solver.state[mixture.E].update(steps=len(watch.history), loss=watch.history[-1]["objective"])

        def between_sweeps() -> None:
            if not given.is_complete:
                path.append(mixture.E.detach().clone())
            if watch.is_on:
                watch.show(self.model, self.model.lower(mixture.E), self.model.join(mixture.A, mixture.unknowns))
            scene.checkpoint(
                solver.steps, lambda: state._replace(path=torch.stack(path), history=watch.history)._asdict()
            )

        scene.begin(len(mixture.E), self._lift, lambda pixels: _first_guess(pixels, path[0]))
        self.account.status = watch.drive(solver, max_steps_of(self), between_sweeps)
        scene.finish()

        self.path = torch.stack(path).cpu()
        self.sweeps = torch.tensor(solver.steps)
        if not given.is_complete:
            self.account.kind = "descent"
            self.account.reason = "The paper's descent."
        accept_endmembers(self, self.model.lower(mixture.E.detach().cpu().double()), given, X)

    def _start(self, X: Tensor, given: Given) -> _Checkpoint:
        """The state before the first sweep. As in the paper, VCA finds the endmembers that are not given."""
        m = settle_count(X, given, self.model, self.options.seed, self.account)
        E = self._lift(given.spectra)
        X = self._lift(X)
        missing = m - len(E)
        if missing:
            vertices = vca(X, min(m, *X.shape), seed=self.options.seed).clamp(0, 1).double()
            like_given = match(vertices, E)[0][: len(vertices) - missing] if len(E) else []
            E = torch.cat([E, vertices[[k for k in range(len(vertices)) if k not in like_given]]])
        return _Checkpoint(
            path=E.to(given.dtype).unsqueeze(0),
            noise=float(band_variances(X).mean()),
            history=[],
            evidence=self.account.evidence,
            remarks=plain(self.account.remarks),
        )

    @property
    def solves(self) -> int:
        return USUAL_SWEEPS

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        """The scene's own z comes from the sweeps, which keep a P of 0 for a model that has none."""
        return super().forward(X, None if z is None else z[:, : len(self.model.variables(self.m))], convergence)

    def invert(self, X: Tensor, convergence: Convergence | None) -> Solution:
        X = self._lift(X)
        path = self.path.to(X)
        mixture = self._mixture(X, path[0])
        mixture.E.requires_grad_(False)
        solver = ProjectedBCD(mixture, X)
        for sweep in range(int(self.sweeps)):
            mixture.E.copy_(path[min(sweep, len(path) - 1)])
            solver.step()
        return Solution(self.model.join(mixture.A, mixture.unknowns))

    def _lift(self, reflectance: Tensor) -> Tensor:
        """The paper's solver works on what mixes linearly between bounces."""
        if self.model.lifted is self.model:
            return reflectance
        return self.model.lift(reflectance.cpu().double()).to(reflectance)

    def _mixture(self, X: Tensor, E: Tensor) -> MultilinearMixture:
        mixture = MultilinearMixture(E, _first_guess(X, E).A)
        mixture.P.requires_grad_(self.model.traits.bounces)
        return mixture


def _first_guess(X: Tensor, E: Tensor) -> Block:
    """The linear model's abundances, with no bounces."""
    A = fcls(X, E) if len(X) else X.new_zeros(0, len(E))
    return Block(X, A, X.new_zeros(len(X)))
