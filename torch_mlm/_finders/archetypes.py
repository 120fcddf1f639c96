"""Archetypes: endmembers that are averages of pixels, for scenes in which each material's spectrum varies.

Pixels are scaled to unit length. Each archetype's weights over the pixels pay for their divergence from a prior that
favours bright pixels, so an archetype is the mean of a cluster's outer part, and never one odd or noisy pixel.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.averages import nearest_average
from .._kernels.compile import as_array, for_each
from .._math.scores import brightness_shares, largest_angle, unit_length
from .._math.subspace import principal_axes
from .._models import MULTILINEAR
from .._solve.linear import linear_abundances
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .._solve.programmes import reduced_inverse
from .base import Finding, Stages, Step, Survey, Task, disagreement, to_end


class _State(NamedTuple):
    Z: Tensor  # (m, components)
    duals: Tensor  # (m, components): an archetype's weights are softmax(prior + U · dual)
    A: Tensor
    misfit: Tensor  # (n,)


class _Shapes(NamedTuple):
    """Pixels as their norms, their spectra at unit length, and those in the leading components."""

    norms: Tensor
    unit: Tensor
    U: Tensor

    def rows(self, index: Tensor) -> "_Shapes":
        return _Shapes(*(t[index] for t in self))


@dataclass(frozen=True)
class Archetypes:
    plainly = "averages of the most typical pixels of each kind, whatever their brightness"
    components: int = 20
    softness: float = 0.1  # The price of the divergence, as a share of the mean squared misfit.
    bright_prior: float = 5.0  # A pixel's prior weight is this power of its norm.
    searched: int = 2500  # Pixels on which the starts compete.
    starts: int = 12
    pure: float = 0.8  # The share, of the greatest, from which a pixel sets its archetype's brightness.
    brightest: float = 0.92  # The quantile of those pixels' brightness that the archetype gets.
    stiffness: float = 0.4  # What a radian of turning costs in `_align`, against an RMS difference of shares.

    def draft(self, survey: Survey) -> Finding:
        X = torch.cat([survey.X[:600], survey.X[survey.unusual[:30]]])
        return self.best_of(X, [survey.task] * 2, 8)

    def best_of(self, X: Tensor, tasks: list[Task], steps: int) -> Finding:
        """One start to each task."""
        tried = [self._start(*self._shapes(X, task), task, steps)[0] for task in tasks]
        return min(tried, key=lambda found: found.loss)

    def finish(self, survey: Survey, draft: Finding | None) -> Stages[Finding]:
        (m, given, held, model, generator, _), tried = survey.task, []
        shapes, known = self._shapes(survey.X, survey.task)
        seeds = torch.randint(1 << 62, (self.starts if len(given) < m else 1,), generator=generator)
        for batch in seeds.split(4):
            tasks = [survey.task._replace(generator=torch.Generator().manual_seed(int(seed))) for seed in batch]
            tried += for_each(lambda task: self._start(shapes, known, task, 20), tasks)
            tried.sort(key=lambda pair: pair[0].loss)
            yield Step("archetypes", tried[0][0].E, tried[0][0].loss)
        distinct: list[tuple[Finding, _State]] = []
        for found, state in tried:
            if found.loss < 1.3 * tried[0][0].loss and all(
                largest_angle(found.E, other.E) > 3 for other, _ in distinct
            ):
                distinct.append((found, state))
        states = for_each(
            lambda pair: self._descend(shapes, pair[1][0], pair[1][1], held, 40), distinct[:3] or tried[:1]
        )
        finals = [self._spectra(shapes, state, survey.task) for state in states]
        best = min(finals, key=lambda found: found.loss)
        rivals = [largest_angle(found.E, best.E) for found in finals if found.loss <= 1.01 * best.loss]
        best.warnings = disagreement(max(rivals, default=0.0), 5.0)
        if model.traits == MULTILINEAR.traits and m > 1:
            some = torch.randperm(len(survey.X), generator=generator)[: self.searched]
            best.E = _align(survey.X[some], best.E, held, self.stiffness)
        yield Step("archetypes", best.E, best.loss)
        return best

    def again(self, X: Tensor, finding: Finding, task: Task) -> Tensor:
        return to_end(self.finish(Survey(X, X[:0], None, None, task._replace(given=finding.E), {}), None)).E  # type: ignore[arg-type]

    def _shapes(self, X: Tensor, task: Task) -> tuple[_Shapes, Tensor]:
        """And the given spectra in the same components."""
        unit, known = unit_length(X), unit_length(task.given)
        axes = principal_axes(unit.T @ unit + len(X) * known.T @ known, max(self.components, task.m + 4))
        return _Shapes(X.norm(dim=1), unit, unit @ axes), known @ axes

    def _start(self, shapes: _Shapes, known: Tensor, task: Task, steps: int) -> tuple[Finding, _State]:
        """On a sample of its own, since one sample can favour the wrong one of two close optima."""
        few = shapes.rows(torch.randperm(len(shapes.U), generator=task.generator)[: self.searched])
        start = _spread(few.U, few.norms, known, task.m, task.generator)
        state = self._descend(few, start, torch.zeros_like(start), task.held, steps)
        A = linear_abundances(state.Z @ state.Z.T, shapes.U @ state.Z.T)
        # Judged in reflectance: at unit length, a second archetype for dark, noisy water would beat a real material.
        loss = float(((shapes.U - A @ state.Z).square().sum(1) * shapes.norms.square()).mean())
        return replace(self._spectra(few, state, task), loss=loss), state

    def _spectra(self, shapes: _Shapes, state: _State, task: Task) -> Finding:
        logits = self.bright_prior * shapes.norms.log() + state.duals @ shapes.U.T
        # P can only darken, so a material needs the brightness of its brightest pixels, not its typical ones.
        pure, level = (
            state.A.ge(self.pure * state.A.quantile(0.998, dim=0)),
            self.brightest if task.model.traits.bounces else 0.5,
        )
        brightness = torch.stack([shapes.norms[column].quantile(level) for column in pure.T]).unsqueeze(1)
        E = (unit_length(logits.softmax(1) @ shapes.unit) * brightness).clamp(0, 1)
        loss = float((state.misfit * shapes.norms.square()).mean())
        return Finding(torch.cat([task.given[: task.held], E[task.held :]]), "archetypes", loss)

    def _descend(self, shapes: _Shapes, Z: Tensor, duals: Tensor, held: int, steps: int) -> _State:
        """Alternate between the abundances and each archetype in turn."""
        U, prior, Z, duals, A = shapes.U, self.bright_prior * shapes.norms.log(), Z.clone(), duals.clone(), None
        for _ in range(steps):
            A, before = linear_abundances(Z @ Z.T, U @ Z.T, A), Z.clone()
            gram, products = A.T @ A, A.T @ U
            price = self.softness * float((U - A @ Z).square().sum(1).mean()) + 1e-9
            for k in range(held, len(Z)):
                target = Z[k] + (products[k] - gram[k] @ Z) / gram[k, k].clamp(min=1e-9)
                nearest_average(as_array(U), as_array(prior), target.numpy(), price, duals[k].numpy(), Z[k].numpy())
            if (Z - before).norm(dim=1).max() < 3e-4:
                break
        A = linear_abundances(Z @ Z.T, U @ Z.T, A)
        return _State(Z, duals, A, (U - A @ Z).square().sum(1))


def _spread(U: Tensor, norms: Tensor, Z: Tensor, m: int, generator: torch.Generator) -> Tensor:
    """Add rows of U to Z, each drawn by its brightness and its squared distance from those before."""
    while len(Z) < m:
        odds = norms * torch.cdist(U, Z).amin(1).square() + 1e-300 if len(Z) else norms
        Z = torch.cat([Z, U[int(torch.multinomial(odds.cpu(), 1, generator=generator))].unsqueeze(0)])
    return Z


def _align(X: Tensor, E: Tensor, held: int, stiffness: float) -> Tensor:
    """Turn the archetypes slightly, so that the multilinear fit gives the shares that they were chosen by.

    They were chosen with brightness scaled out. P darkens too, but it also sharpens a spectrum's contrast.
    """
    m, norms, start = len(E), E.norm(dim=1, keepdim=True), unit_length(E)
    X, bounds = X[: 40_000 // m**2 + 300], MULTILINEAR.bounds(m)
    cone = torch.cat([10 * start, torch.zeros_like(E[:1])])  # With a black vertex, the simplex holds any brightness.
    wanted = linear_abundances(cone @ cone.T, unit_length(X) @ cone.T)[:, :m]
    wanted = wanted / wanted.sum(1, keepdim=True).clamp(min=1e-12)
    best, least = E, torch.inf
    for _ in range(5):
        z, _, H, _ = solve_pixels(Problem(MULTILINEAR, X, E), tol=1e-6, curvature=True)
        A, unit = z[:, :m], unit_length(E)
        shares = brightness_shares(E, A)
        cost = float((shares - wanted).square().sum() / len(X) + stiffness**2 * (unit - start).square().sum())
        if not cost < least:
            break
        best, least = E, cost
        # Moving E to (I + Δ) E changes a pixel as moving a by a Δ would, and the fit takes back what it can.
        follow = -(reduced_inverse(H, (z > bounds[0]) & (z < bounds[1]), m) @ H)[:, :m, :m]
        by_a = (torch.eye(m).to(E) - shares.unsqueeze(2)) * norms.T / (A @ norms).clamp(min=1e-12).unsqueeze(2)
        # Row k turns towards row j by Δ[k] = turns[k, j], which keeps its norm.
        turns = torch.eye(m).to(E) - (unit @ E.T / norms.clamp(min=1e-12)).unsqueeze(2) * torch.eye(m).to(E)[:, None]
        J = torch.einsum("nsc,kjc,nk->nskj", by_a @ follow, turns[held:], A[:, held:]).flatten(2).flatten(0, 1)
        moves = (turns @ E / norms.clamp(min=1e-12).unsqueeze(2))[held:]
        system = J.T @ J / len(X) + stiffness**2 * torch.block_diag(*(moves @ moves.mT))
        system.diagonal().add_(1e-9)
        gradient = J.T @ (shares - wanted).flatten() / len(X)
        gradient += stiffness**2 * (moves @ (unit - start)[held:].unsqueeze(2)).flatten()
        step = -torch.linalg.solve_ex(system, gradient).result.view(-1, 1, m).nan_to_num(0, 0, 0)
        E = torch.cat([E[:held], (unit_length(unit[held:] + (step @ moves).squeeze(1)) * norms[held:]).clamp(0, 1)])
    return best
