"""Moving the spectra of an affine fit, by Levenberg–Marquardt with each pixel's unknowns eliminated."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .affine_fit import AffineFit, is_cone, project

_CURVATURE_PIXELS = 200  # To an endmember. The curvature only steers, so a sample of the pixels will do.
_TILE = 256  # Pixels that stay in cache.
_RETRIES = 5  # Of a step that fails, each with ten times the damping.
_LEAST_DAMPING = 1e-8
_LIGHT_DAMPING = 1e-4  # Below it, a small gain means convergence, and not a short step.
_LEAST_PROMISE = 0.3  # Of the tolerance. A step that promises less is not tried.


def refine(affine: AffineFit, held: int, steps: int, tol: float, damping: float = 1e-2) -> Iterator[AffineFit]:
    """Yield the fit after each step, until one gains less than `tol` of the loss. The first `held` spectra stay."""
    for _ in range(steps):
        loss = affine.total_loss
        least_gain = tol * loss
        system = _ReducedSystem(affine, held)
        for _ in range(_RETRIES):
            move, promised = system.solve(damping)
            if not promised > _LEAST_PROMISE * least_gain:
                return
            trial = project(affine.X, affine.E + move, affine.model, affine.fit.z, affine.weights)
            if trial.total_loss < loss:
                break
            damping = max(10 * damping, _LIGHT_DAMPING)
        else:
            return
        affine = trial
        damping = max(damping / 10, _LEAST_DAMPING)
        yield affine
        if loss - affine.total_loss < least_gain and damping < _LIGHT_DAMPING:
            return


def refined(affine: AffineFit, held: int, steps: int, tol: float, damping: float = 1e-2) -> AffineFit:
    """The fit at which `refine` ends."""
    for step in refine(affine, held, steps, tol, damping):
        affine = step
    return affine


class _ReducedSystem:
    """The Gauss–Newton equations for a move of E, as each pixel's unknowns follow it: a Schur complement."""

    def __init__(self, affine: AffineFit, held: int) -> None:
        E, model = affine.E, affine.model
        m = len(E)
        sample = affine.rows(slice(None, None, max(1, len(affine.X) // (_CURVATURE_PIXELS * m))))
        tiles = zip(affine.X.split(_TILE), affine.fit.z.split(_TILE), strict=True)
        gradient = torch.stack([model.endmember_gradient(E, z, X) for X, z in tiles]).sum(0)
        _, by_level, by_unknowns = model.slopes(E, sample.fit.z)
        if affine.weights is not None:
            gradient = gradient * affine.weights
            by_level = by_level * affine.weights.sqrt()
            by_unknowns = by_unknowns * affine.weights.sqrt()
        if not model.traits.post_nonlinear:  # It steers as a post-nonlinear model would, with that model's curvature.
            J = torch.cat([by_level.unsqueeze(1) * E, by_unknowns], 1)
            sample = sample._replace(fit=sample.fit._replace(H=J @ J.mT))

        A = sample.abundances[:, held:]
        squared_slopes = by_level * by_level
        cross_slopes = by_level.unsqueeze(1) * by_unknowns
        pairs = (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)
        self.held = held
        self.sampled = len(sample.X) / len(affine.X)
        self.gradient = gradient[held:] * self.sampled
        self.blocks = (squared_slopes.T @ pairs).view(E.shape[1], m - held, m - held)  # One to a band.
        ridge = 1e-12 * self.blocks.diagonal(dim1=1, dim2=2).mean() * torch.eye(m - held).to(E)
        self.inverses = torch.linalg.inv_ex(self.blocks + ridge).inverse
        self.within = torch.linalg.qr((E if is_cone(model) else E[1:] - E[0]).T).Q
        self.E, self.A = E, A.contiguous()
        self.squared_slopes, self.cross_slopes = squared_slopes, cross_slopes.unbind(1)
        self.covariance = sample.covariance().permute(1, 2, 0).contiguous()

    def solve(self, damping: float) -> tuple[Tensor, float]:
        """The move of E, and the fall of the loss that it promises."""

        def apply(move: Tensor) -> Tensor:
            return self._across((1 + damping) * _per_band(self.blocks, move) + self._answer(move))

        def precondition(residual: Tensor) -> Tensor:
            return self._across(_per_band(self.inverses, residual))

        move = _conjugate_gradients(apply, precondition, -self._across(self.gradient))
        promised = -float((move * self.gradient).sum()) / self.sampled
        return torch.nn.functional.pad(move, (0, 0, self.held, 0)), promised

    def _answer(self, move: Tensor) -> Tensor:
        """The pixels' unknowns take back what they can of a move of E. This is what that does to the gradient by E."""
        change = self.A @ move  # of each pixel's blend
        by_own = [(slopes * change).sum(1).unsqueeze(0) for slopes in self.cross_slopes]
        gradient = torch.cat([self.E @ change.mul_(self.squared_slopes).T, *by_own])
        abundances, own = (self.covariance * -gradient).sum(1).tensor_split([len(self.E)])
        by_blend = torch.mm(abundances.T, self.E, out=change).mul_(self.squared_slopes)
        for slopes, step in zip(self.cross_slopes, own, strict=True):
            by_blend.addcmul_(slopes, step.unsqueeze(1))
        return self.A.T @ by_blend

    def _across(self, move: Tensor) -> Tensor:
        """Moves within the flat change nothing, and would make the system singular."""
        return move - move @ self.within @ self.within.T


def _per_band(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.T.unsqueeze(1)).sum(2).T


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    steps: int = 30,
    tol: float = 1e-5,
) -> Tensor:
    solution = torch.zeros_like(residual)
    direction = precondition(residual)
    size = float((residual * direction).sum())
    small_enough = tol * size
    for _ in range(steps):
        image = apply(direction)
        curvature = float((direction * image).sum())
        if not curvature > 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * image
        preconditioned = precondition(residual)
        previous_size = size
        size = float((residual * preconditioned).sum())
        if size < small_enough:
            break
        direction = preconditioned + size / previous_size * direction
    return solution
