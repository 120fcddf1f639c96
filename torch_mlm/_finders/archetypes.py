"""Archetypes: endmembers that are averages of pixels, for scenes in which each material's spectrum varies.

Pixels are scaled to unit length. Each archetype's weights over the pixels pay for their divergence from a prior that
favours bright pixels, so an archetype is the mean of a cluster's outer part, and never one odd or noisy pixel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.scores import brightness_shares, largest_angle, unit_length
from .._math.subspace import principal_axes
from .._models import MULTILINEAR, MixingModel
from .._solve.linear import linear_abundances
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .._solve.programmes import reduced_inverse

_COMPONENTS = 20
_SOFTNESS = 0.045  # The price of the divergence, as a share of the mean squared misfit.
_BRIGHT_PRIOR = 4  # A pixel's prior weight is this power of its norm.
_SEARCHED = 2500  # Pixels on which the starts compete.
_STARTS = 12
_PURE = 0.9
_BRIGHTEST = 0.92  # The quantile of its pure pixels' brightness that an archetype gets.
_STIFFNESS = 0.5  # What a radian of turning costs in `_align`, against a root-mean-square difference of shares.


class Archetypes(NamedTuple):
    E: Tensor
    loss: float  # the mean squared misfit per pixel
    pure: float  # the share of the pixels that are nearly one material
    disagreement: float = 0.0  # in degrees, with the start that differs most among those that fit as well


class _State(NamedTuple):
    Z: Tensor  # (m, components)
    duals: Tensor  # (m, components): an archetype's weights are softmax(prior + U · dual)
    A: Tensor
    misfit: Tensor  # (n,)


def find_archetypes(
    X: Tensor, m: int, given: Tensor, held: int, model: MixingModel, generator: torch.Generator
) -> Iterator[Archetypes]:
    """Yield the best so far after each stage. Rows of `given` start the first archetypes, and `held` of them stay."""
    linear = not model._bounces
    norms, unit, known = X.norm(dim=1), unit_length(X), unit_length(given)
    axes = principal_axes(unit.T @ unit + len(X) * known.T @ known, max(_COMPONENTS, m + 4))
    U, prior = unit @ axes, _BRIGHT_PRIOR * norms.log()

    def some() -> Tensor:
        return torch.randperm(len(X), generator=generator)[:_SEARCHED].to(X.device)

    def finish(state: _State, rows: Tensor | slice) -> Archetypes:
        shapes = unit_length(torch.softmax(prior[rows] + state.duals @ U[rows].T, 1) @ unit[rows])
        # P can only darken, so a material needs the brightness of its brightest pixels, not its typical ones.
        pure = state.A.ge(_PURE * state.A.quantile(0.998, dim=0))
        brightness = torch.stack([norms[rows][column].quantile(0.5 if linear else _BRIGHTEST) for column in pure.T])
        E = torch.cat([given[:held], (shapes * brightness.unsqueeze(1)).clamp(0, 1)[held:]])
        loss = float((state.misfit * norms[rows].square()).mean())
        return Archetypes(E, loss, float((state.A.amax(1) > _PURE).double().mean()))

    tried: list[tuple[Archetypes, _State]] = []
    for _ in range(_STARTS if len(given) < m else 1):
        few = some()  # Each start has its own, since one sample can favour the wrong one of two close optima.
        start = _spread(U[few], norms[few], known @ axes, m, generator)
        state = _descend(U[few], prior[few], start, torch.zeros_like(start), held, 20)
        A = linear_abundances(state.Z @ state.Z.T, U @ state.Z.T)
        loss = float(((U - A @ state.Z).square().sum(1) * norms.square()).mean())
        tried.append((finish(state, few)._replace(loss=loss), state))
        # Judged in reflectance: at unit length, a second archetype for dark, noisy water would beat a real material.
        tried.sort(key=lambda pair: pair[0].loss)
        yield tried[0][0]
    distinct: list[tuple[Archetypes, _State]] = []
    for found, state in tried:
        if found.loss < 1.3 * tried[0][0].loss and all(largest_angle(found.E, other.E) > 3 for other, _ in distinct):
            distinct.append((found, state))
    finals = [finish(_descend(U, prior, s.Z, s.duals, held, 40), slice(None)) for _, s in distinct[:3] or tried[:1]]
    best = min(finals, key=lambda found: found.loss)
    rivals = [largest_angle(found.E, best.E) for found in finals if found.loss <= 1.01 * best.loss]
    best = best._replace(disagreement=max(rivals))
    yield best
    if not linear and m > 1:
        yield best._replace(E=_align(X[some()], best.E, held))


def _spread(U: Tensor, norms: Tensor, Z: Tensor, m: int, generator: torch.Generator) -> Tensor:
    """Add rows of U to Z, each drawn by its brightness and its squared distance from those before."""
    while len(Z) < m:
        odds = norms * torch.cdist(U, Z).amin(1).square() + 1e-300 if len(Z) else norms
        Z = torch.cat([Z, U[int(torch.multinomial(odds.cpu(), 1, generator=generator))].unsqueeze(0)])
    return Z


def _descend(U: Tensor, prior: Tensor, Z: Tensor, duals: Tensor, held: int, steps: int) -> _State:
    """Alternate between the abundances and each archetype in turn."""
    Z, duals, A = Z.clone(), duals.clone(), None
    for _ in range(steps):
        A, before = linear_abundances(Z @ Z.T, U @ Z.T, A), Z.clone()
        gram, products = A.T @ A, A.T @ U
        price = _SOFTNESS * float((U - A @ Z).square().sum(1).mean()) + 1e-9
        for k in range(held, len(Z)):
            target = Z[k] + (products[k] - gram[k] @ Z) / gram[k, k].clamp(min=1e-9)
            Z[k], duals[k] = _nearest_average(U, prior, target, price, duals[k])
        if (Z - before).norm(dim=1).max() < 3e-4:
            break
    A = linear_abundances(Z @ Z.T, U @ Z.T, A)
    return _State(Z, duals, A, (U - A @ Z).square().sum(1))


def _nearest_average(U: Tensor, prior: Tensor, target: Tensor, price: float, dual: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise ½‖b U − target‖² + price · KL(b ‖ prior) over the weights b, by Newton's method on the dual."""

    def objective(logits: Tensor, at: Tensor) -> float:
        return float(logits.logsumexp(0) + at @ (0.5 * price * at - target))

    logits = torch.addmv(prior, U, dual)
    value = objective(logits, dual)
    for _ in range(20):
        weights = logits.softmax(0)
        near = (weights > 1e-4 / len(U)).nonzero().flatten()
        z, rows = weights @ U, U[near]
        gradient, rows = z - target + price * dual, rows - z
        hessian = (rows * weights[near].unsqueeze(1)).T @ rows
        hessian.diagonal().add_(price)
        step = -torch.linalg.solve_ex(hessian, gradient).result
        if not -(gradient @ step) > 1e-3:
            break
        change = U @ step
        for _ in range(30):
            if (trial := objective(logits + change, dual + step)) < value:
                break
            step, change = step / 3, change / 3
        dual, logits, value = dual + step, logits + change, trial
    return z, dual


def _align(X: Tensor, E: Tensor, held: int) -> Tensor:
    """Turn the archetypes slightly, so that the multilinear fit gives the shares that they were chosen by.

    They were chosen with brightness scaled out. P darkens too, but it also sharpens a spectrum's contrast.
    """
    m, norms, start = len(E), E.norm(dim=1, keepdim=True), unit_length(E)
    X, bounds = X[: 40_000 // m**2 + 300], MULTILINEAR._bounds(m)
    cone = torch.cat([10 * start, torch.zeros_like(E[:1])])  # With a black vertex, the simplex holds any brightness.
    wanted = linear_abundances(cone @ cone.T, unit_length(X) @ cone.T)[:, :m]
    wanted = wanted / wanted.sum(1, keepdim=True).clamp(min=1e-12)
    best, least = E, torch.inf
    for _ in range(5):
        z, _, H, _ = solve_pixels(Problem(MULTILINEAR, X, E), tol=1e-6, curvature=True)
        A, unit = z[:, :m], unit_length(E)
        shares = brightness_shares(E, A)
        cost = float((shares - wanted).square().sum() / len(X) + _STIFFNESS**2 * (unit - start).square().sum())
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
        system = J.T @ J / len(X) + _STIFFNESS**2 * torch.block_diag(*(moves @ moves.mT))
        system.diagonal().add_(1e-9)
        gradient = J.T @ (shares - wanted).flatten() / len(X)
        gradient += _STIFFNESS**2 * (moves @ (unit - start)[held:].unsqueeze(2)).flatten()
        step = -torch.linalg.solve_ex(system, gradient).result.view(-1, 1, m).nan_to_num(0, 0, 0)
        E = torch.cat([E[:held], (unit_length(unit[held:] + (step @ moves).squeeze(1)) * norms[held:]).clamp(0, 1)])
    return best
