"""Every pixel's constrained least-squares problem, solved by Gauss–Newton in float64: fused, and in plain torch.

A pixel's unknowns are z = (a, p), or (a, p, s) with an illumination factor s that multiplies the model.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.model import blend, derivatives
from .compile import as_array, can_fuse, helper, in_threads, kernel
from .products import dots
from .quadratic import minimise, minimise_torch, workspace_rows
from .simd import full_wide, lanes, load_wide, scratch, store, total, where_above

# At p = 1 exactly the model is black whatever a is, and a search that lands there could never leave.
HIGHEST_P = 1 - 1e-9
_LOWEST_P = -100.0
_BRIGHTEST = 2.0
_SMALLEST_STEP = 1e-13
_TORCH_TILE = 1 << 22


class Problem(NamedTuple):
    """What is fitted."""

    X: Tensor  # (n, bands)
    E: Tensor  # (m, bands), or (groups, m, bands) for equal runs of consecutive pixels
    weights: Tensor | None = None  # (1 or n, bands), on the squared residuals

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X, E by groups and the weights' roots, as the kernels take them."""
        roots = np.ones((1, self.X.shape[1])) if self.weights is None else as_array(self.weights.double().sqrt())
        return as_array(self.X), as_array(self.E.double().reshape(-1, *self.E.shape[-2:])), roots

    def rows(self, index: Tensor) -> "Problem":
        """The problem of some pixels, in float64."""
        E = self.E if self.E.dim() == 2 else self.E[index // (len(self.X) // len(self.E))]
        W = self.weights
        return Problem(self.X[index].double(), E.double(), W if W is None or len(W) == 1 else W[index])


class Fit(NamedTuple):
    """All in float64. H and g are JᵀJ and Jᵀr, for the weighted residual r, when they were asked for."""

    z: Tensor
    loss: Tensor
    H: Tensor
    g: Tensor


def make_bounds(m: int, *, linear: bool = False, negative: bool = False, illumination: bool = False) -> Tensor:
    """Lower and upper limits of z, (2, k). The sum to one is what limits an abundance from above."""
    p = (0.0, 0.0) if linear else (_LOWEST_P if negative else 0.0, HIGHEST_P)
    limits = [(0.0, torch.inf)] * m + [p] + [(1e-6, _BRIGHTEST)] * illumination
    return torch.tensor(limits, dtype=torch.float64).T.contiguous()


def solve_pixels(
    problem: Problem,
    bounds: Tensor,
    start: Tensor | None = None,
    *,
    steps: int = 200,
    tol: float = 1e-10,
    curvature: bool = False,
    fused: bool = True,
) -> Fit:
    """Descend from `start` until a step promises less than `tol` of the pixel's loss. `steps=0` only evaluates."""
    n, k = len(problem.X), bounds.shape[1]
    bounds = bounds.to(problem.X.device)
    z = bounds.new_zeros(n, k) if start is None else start.to(torch.float64, copy=True).contiguous()
    fit = Fit(z, z.new_empty(n), z.new_empty(n * curvature, k, k), z.new_empty(n * curvature, k))
    if fused and can_fuse(problem.X):
        arguments = (*problem.arrays(), bounds.numpy(), *(t.numpy() for t in fit), start is None, steps, tol)
        in_threads(lambda i, j: _solve(*arguments, i, j), n, 64)
    else:
        for rows in torch.arange(n, device=z.device).split(max(1, _TORCH_TILE // (k * problem.X.shape[1]))):
            part = problem.rows(rows)
            solved = _solve_torch(part, bounds, _start_torch(part, bounds) if start is None else z[rows], steps, tol)
            for whole, piece in zip(fit[: 4 if curvature else 2], solved, strict=False):
                whole[rows] = piece
    return fit


def _evaluate_torch(problem: Problem, z: Tensor) -> Fit:
    X, E, weights = problem
    m = E.shape[-2]
    model, by_once, by_p = derivatives(blend(E, z[:, :m]), z[:, m])
    light = z[:, m + 1 :] if z.shape[1] > m + 1 else 1.0
    rows = [light * by_p] + [model] * (z.shape[1] - m - 1) + [light * model - X]
    J = torch.cat([(light * by_once).unsqueeze(1) * E, torch.stack(rows, 1)], 1)
    gram = (J if weights is None else J * weights.unsqueeze(1)) @ J.mT
    return Fit(z, gram[:, -1, -1], gram[:, :-1, :-1], gram[:, -1, :-1])


def _start_torch(problem: Problem, bounds: Tensor) -> Tensor:
    X, E, weights = problem
    m, y = E.shape[-2], E.mean(-2)
    w = 1 if weights is None else weights
    z = X.new_ones(len(X), bounds.shape[1])
    z[:, :m] = 1 / m
    v = y * (1 - X)
    z[:, m] = ((w * v * (y - X)).sum(1) / ((w * v * v).sum(1) + 1e-300)).clamp(0, 0.99) * (z.shape[1] == m + 1)
    return z.clamp(*bounds)


def _solve_torch(problem: Problem, bounds: Tensor, z: Tensor, steps: int, tol: float) -> Fit:
    fit = Fit(*(t.clone() for t in _evaluate_torch(problem, z)))
    rows, length = torch.arange(len(z), device=z.device), z.new_ones(len(z))
    for _ in range(steps):
        z, loss, H, g = (t[rows] for t in fit)
        target = minimise_torch(H, g, z, bounds, problem.E.shape[-2])
        step = target - z
        slope = (g * step).sum(1)
        going = (-slope > tol * loss) & (length * step.abs().amax(1) > _SMALLEST_STEP)
        trial = _evaluate_torch(problem.rows(rows), torch.lerp(z, target, length.unsqueeze(1)))
        after = (trial.g * step).sum(1)
        good = (trial.loss <= loss * (1 + 1e-12)) & (after <= -0.5 * slope)
        for whole, piece in zip(fit, trial, strict=True):
            whole[rows[good]] = piece[good]
        length = torch.where(good, 1, length * (slope / (slope - after)).nan_to_num(0).clamp(0.1, 0.6))[going]
        rows = rows[going]
        if len(rows) == 0:
            break
    return fit


@helper
def load_pixel(
    X: np.ndarray, E: np.ndarray, roots: np.ndarray, i: int, first: int, data: np.ndarray, e: np.ndarray
) -> None:
    """Put pixel i in row 0 of `data`, its weights' roots in row 1 and its spectra in `e`, unless they are there."""
    size = len(X) // len(E)
    for j in range(X.shape[1]):
        data[0, j] = X[i, j]
    if i == first or len(roots) > 1:
        for j in range(X.shape[1]):
            data[1, j] = roots[min(i, len(roots) - 1), j]
    if i == first or i % size == 0:
        for u in range(E.shape[1]):
            for j in range(X.shape[1]):
                e[u, j] = E[i // size, u, j]


@helper
def evaluate(data: np.ndarray, e: np.ndarray, m: int, z: np.ndarray, J: np.ndarray, gram: np.ndarray) -> None:
    """Fill `gram` with the products of the Jacobian's k rows and, as row k, the residual."""
    k, p = len(z), z[m]
    light = z[m + 1] if k > m + 1 else 1.0
    for j in range(0, data.shape[1], 4 * lanes(data)):
        y = full_wide(data, 0.0)
        for u in range(m):
            y += z[u] * load_wide(e, u, j)
        denominator = 1.0 - p * y
        inverse = 1.0 / where_above(denominator, 1e-12, denominator, 1e-12)
        root = load_wide(data, 1, j)
        scaled = root * inverse
        model = (1 - p) * y * scaled
        scaled = light * scaled * inverse
        store(J, m, j, (y * y - y) * scaled)
        store(J, m + 1, j, model)
        store(J, k, j, light * model - root * load_wide(data, 0, j))
        scaled = (1 - p) * scaled
        for u in range(m):
            store(J, u, j, scaled * load_wide(e, u, j))
    dots(gram, J, k + 1, J, k + 1, True)
    for u in range(k):
        for v in range(u):
            gram[v, u] = gram[u, v]


@helper
def _start(data: np.ndarray, e: np.ndarray, m: int, bounds: np.ndarray, z: np.ndarray) -> None:
    """An even mixture, at the p that the paper's update gives it."""
    along = length = full_wide(data, 0.0)
    for j in range(0, data.shape[1], 4 * lanes(data)):
        y, x, root = full_wide(data, 0.0), load_wide(data, 0, j), load_wide(data, 1, j)
        for u in range(m):
            y += (1 / m) * load_wide(e, u, j)
        v = root * y * (1.0 - x)
        along, length = along + v * root * (y - x), length + v * v
    for u in range(len(z)):
        z[u] = 1 / m if u < m else 1.0
    p = min(max(total(along) / (total(length) + 1e-300), 0.0), 0.99) if len(z) == m + 1 else 0.0
    z[m] = min(max(p, bounds[0, m]), bounds[1, m])


@kernel
def _solve(
    X: np.ndarray,
    E: np.ndarray,
    roots: np.ndarray,
    bounds: np.ndarray,
    Z: np.ndarray,
    losses: np.ndarray,
    H: np.ndarray,
    G: np.ndarray,
    cold: bool,
    steps: int,
    tol: float,
    first: int,
    last: int,
) -> None:
    m, bands, k = E.shape[1], X.shape[1], Z.shape[1]
    data, e, J = scratch(2, bands, Z), scratch(m, bands, Z), scratch(k + 1, bands, Z)
    gram, other = scratch(k + 1, k + 1, Z), scratch(k + 1, k + 1, Z)
    work, index = np.zeros((workspace_rows(k), k)), np.zeros(k, np.int64)
    target, trial = np.zeros(k), np.zeros(k)
    for i in range(first, last):
        load_pixel(X, E, roots, i, first, data, e)
        z = Z[i]
        if cold:
            _start(data, e, m, bounds, z)
        evaluate(data, e, m, z, J, gram)
        length, slope, size = 1.0, 0.0, 0.0
        for _ in range(steps):
            if length == 1:
                minimise(gram, gram[k], z, bounds, m, target, work, index)
                slope = size = 0.0
                for u in range(k):
                    slope += gram[k, u] * (target[u] - z[u])
                    size = max(size, abs(target[u] - z[u]))
            if not (-slope > tol * gram[k, k] and length * size > _SMALLEST_STEP):
                for u in range(k if length == 1 and size < 1e-4 else 0):  # So short a step needs no check.
                    z[u] = target[u]
                break
            for u in range(k):
                trial[u] = target[u] + (1 - length) * (z[u] - target[u])
            evaluate(data, e, m, trial, J, other)
            after = 0.0
            for u in range(k):
                after += other[k, u] * (target[u] - z[u])
            # The slope shows an overshoot long after the loss has run out of digits.
            if other[k, k] <= gram[k, k] * (1 + 1e-12) and after <= -0.5 * slope:
                gram, other, length = other, gram, 1.0
                for u in range(k):
                    z[u] = trial[u]
            else:
                cut = slope / (slope - after)
                length *= min(cut, 0.6) if cut > 0.1 else 0.1
        losses[i] = gram[k, k]
        for u in range(k if len(H) else 0):
            G[i, u] = gram[k, u]
            for v in range(k):
                H[i, u, v] = gram[u, v]
