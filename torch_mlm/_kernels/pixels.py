"""Every pixel's constrained least-squares problem, solved by Gauss–Newton in float64: fused, and in plain torch.

A pixel's unknowns are z = (a, p), or (a, p, s) with an illumination factor s that multiplies the model. In z the loss
of a dark pixel is a curved valley, so steps are taken in w = ((1 − p) a, p), where the model is nearly linear and the
constraints are again a simplex. With s, w = ((1 − p) σ a, p, (1 − p) (1 − σ)) for σ = s / _BRIGHTEST.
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

# At p = 1 exactly the model is black and w no longer holds a, so a step may go only this share of the way there.
_REACH = 0.95
HIGHEST_P = 1 - 1e-9
_LOWEST_P = -100.0
_BRIGHTEST = 2.0
_SMALLEST_STEP = 1e-13
_RETRIES = 20  # Trials that may be rejected, beyond the steps asked for.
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
    limits = [(0.0, torch.inf)] * m + [p] + [(0.0, _BRIGHTEST)] * illumination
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
    z = bounds.new_zeros(n, k) if start is None else start.double().clamp(*bounds).contiguous()
    fit = Fit(z, z.new_empty(n), z.new_empty(n * curvature, k, k), z.new_empty(n * curvature, k))
    if fused and can_fuse(problem.X):
        arguments = (*problem.arrays(), bounds.numpy(), *(t.numpy() for t in fit), start is None, steps, tol)
        in_threads(lambda i, j: _solve(*arguments, i, j), n, 128)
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


def _to_simplex_torch(z: Tensor, m: int) -> Tensor:
    a, p, lit = z[:, :m], z[:, m : m + 1], z[:, m + 1 :] / _BRIGHTEST
    return torch.cat([(1 - p) * a * (lit if lit.numel() else 1), p, (1 - p) * (1 - lit)], 1)


def _from_simplex_torch(w: Tensor, m: int) -> Tensor:
    escaping = w[:, :m].sum(1, keepdim=True)
    return torch.cat([w[:, :m] / escaping, w[:, m : m + 1], _BRIGHTEST * escaping / (escaping + w[:, m + 1 :])], 1)


def _pull_torch(fit: Fit, w: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """H and g with respect to w."""
    z, M = fit.z, torch.zeros_like(fit.H)
    M[:, :m, :m] = (torch.eye(m).to(z) - z[:, :m, None]) / w[:, :m].sum(1).view(-1, 1, 1)
    M[:, m, m] = 1
    M[:, m + 1 :, :m] = (_BRIGHTEST / (1 - z[:, m])).view(-1, 1, 1)
    M[:, m + 1 :, m] = z[:, m + 1 :] / (1 - z[:, m : m + 1])
    return M.mT @ fit.H @ M, (fit.g.unsqueeze(1) @ M).squeeze(1)


def _solve_torch(problem: Problem, bounds: Tensor, z: Tensor, steps: int, tol: float) -> Fit:
    (n, k), m = z.shape, problem.E.shape[-2]
    fit, W = Fit(*(t.clone() for t in _evaluate_torch(problem, z))), _to_simplex_torch(z, m)
    rows, length = torch.arange(n, device=z.device), z.new_ones(n)
    limits = torch.stack([bounds[0], torch.where(bounds[0] < bounds[1], torch.inf, bounds[1])])
    taken = torch.zeros_like(rows)
    for _ in range(steps + _RETRIES if steps else 0):
        now, w = Fit(*(t[rows] for t in fit)), W[rows]
        H, g = _pull_torch(now, w, m)
        target = minimise_torch(H, g, w, limits, k)
        step, escaping = target - w, w[:, :m].sum(1)
        slope, fall = (g * step).sum(1), -step[:, :m].sum(1)
        room = torch.minimum(_REACH * escaping, escaping - (1 - bounds[1, m]) * (bounds[1, m] > 0)).clamp(min=0)
        length = torch.where(fall > room, length.minimum(room / fall), length)
        going = (-slope > tol * now.loss) & (length * step.abs().amax(1) > _SMALLEST_STEP)
        w = torch.lerp(w, target, length.unsqueeze(1))
        trial = _evaluate_torch(problem.rows(rows), _from_simplex_torch(w, m))
        after = (_pull_torch(trial, w, m)[1] * step).sum(1)
        good = (trial.loss <= now.loss * (1 + 1e-12)) & (after <= -0.5 * slope)
        if not good.all():
            z, last = trial.z.clone(), trial.z[:, -1]
            restored = (last - trial.g[:, -1] / trial.H[:, -1, -1]).nan_to_num(0).clamp(*bounds[:, -1])
            z[:, -1] = torch.where(good, last, restored.maximum(0.05 * last) if k > m + 1 else restored)
            trial, w = _evaluate_torch(problem.rows(rows), z), _to_simplex_torch(z, m)
            good |= trial.loss < now.loss * (1 - 1e-12)
        for whole, piece in zip((*fit, W), (*trial, w), strict=True):
            whole[rows[good]] = piece[good]
        taken[rows] += good
        going &= taken[rows] < steps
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
def _evaluate(data: np.ndarray, e: np.ndarray, m: int, z: np.ndarray, J: np.ndarray, gram: np.ndarray) -> None:
    """Fill `gram` with the products of the Jacobian's k rows and, as row k, the residual."""
    k, p = len(z), z[m]
    light = z[m + 1] if k > m + 1 else 1.0
    for j in range(0, data.shape[1], 2 * lanes(data)):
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
    for j in range(0, data.shape[1], 2 * lanes(data)):
        y, x, root = full_wide(data, 0.0), load_wide(data, 0, j), load_wide(data, 1, j)
        for u in range(m):
            y += (1 / m) * load_wide(e, u, j)
        v = root * y * (1.0 - x)
        along, length = along + v * root * (y - x), length + v * v
    for u in range(len(z)):
        z[u] = 1 / m if u < m else 1.0
    p = min(max(total(along) / (total(length) + 1e-300), 0.0), 0.99) if len(z) == m + 1 else 0.0
    z[m] = min(max(p, bounds[0, m]), bounds[1, m])


@helper
def _to_simplex(z: np.ndarray, m: int, w: np.ndarray) -> None:
    lit = z[m + 1] / _BRIGHTEST if len(z) > m + 1 else 1.0
    for u in range(len(z)):
        w[u] = z[m] if u == m else (1 - z[m]) * (lit * z[u] if u < m else 1 - lit)


@helper
def _sum(w: np.ndarray, m: int) -> float:
    value = 0.0
    for u in range(m):
        value += w[u]
    return value


@helper
def _from_simplex(w: np.ndarray, m: int, z: np.ndarray) -> None:
    escaping = _sum(w, m)
    for u in range(len(z)):
        z[u] = w[m] if u == m else w[u] / escaping if u < m else _BRIGHTEST * escaping / (escaping + w[u])


@helper
def _pull(source: np.ndarray, rows: int, z: np.ndarray, m: int, escaping: float, out: np.ndarray) -> None:
    """Take each row of derivatives by z to derivatives by w, and store it as a column."""
    k = len(z)
    for row in range(rows):
        common = 0.0
        for u in range(m):
            common += z[u] * source[row, u]
        light = source[row, m + 1] / (1 - z[m]) if k > m + 1 else 0.0
        for u in range(m):
            out[u, row] = (source[row, u] - common) / escaping + _BRIGHTEST * light
        out[m, row] = source[row, m] + z[k - 1] * light
        if k > m + 1:
            out[m + 1, row] = 0.0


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
    half, hessian, gradient = np.zeros((k, k + 1)), np.zeros((k, k)), np.zeros(k)
    work, index = np.zeros((workspace_rows(k), k)), np.zeros(k, np.int64)
    w, target, moved, trial = np.zeros(k), np.zeros(k), np.zeros(k), np.zeros(k)
    limits, darkest = bounds.copy(), 1 - bounds[1, m] if bounds[1, m] > 0 else 0.0
    for u in range(k):
        limits[1, u] = np.inf if bounds[0, u] < bounds[1, u] else bounds[1, u]
    for i in range(first, last):
        load_pixel(X, E, roots, i, first, data, e)
        z = Z[i]
        if cold:
            _start(data, e, m, bounds, z)
        _to_simplex(z, m, w)
        _evaluate(data, e, m, z, J, gram)
        _pull(gram, k + 1, z, m, _sum(w, m), half)
        fresh, length, slope, size, taken = True, 1.0, 0.0, 0.0, 0
        for _ in range(steps + _RETRIES):
            if fresh:
                if taken == steps:
                    break
                taken += 1
                escaping = _sum(w, m)
                _pull(half, k, z, m, escaping, hessian)
                for u in range(k):
                    gradient[u] = half[u, k]
                minimise(hessian, gradient, w, limits, k, target, work, index)
                slope = size = 0.0
                for u in range(k):
                    slope += gradient[u] * (target[u] - w[u])
                    size = max(size, abs(target[u] - w[u]))
                fall, room = escaping - _sum(target, m), max(min(_REACH * escaping, escaping - darkest), 0.0)
                length = room / fall if fall > room else 1.0
            if not (-slope > tol * gram[k, k] and length * size > _SMALLEST_STEP):
                if length == 1 and size < 1e-4 * _sum(w, m):  # So short a step needs no check.
                    _from_simplex(target, m, z)
                break
            for u in range(k):
                moved[u] = target[u] + (1 - length) * (w[u] - target[u])
            _from_simplex(moved, m, trial)
            _evaluate(data, e, m, trial, J, other)
            _pull(other, k + 1, trial, m, _sum(moved, m), half)
            after = 0.0
            for u in range(k):
                after += half[u, k] * (target[u] - w[u])
            # The slope shows an overshoot long after the loss has run out of digits.
            fresh = other[k, k] <= gram[k, k] * (1 + 1e-12) and after <= -0.5 * slope
            end = k - 1  # A step that left the valley is off mainly in brightness, which the last unknown can restore.
            shift = min(max(-other[k, end] / other[end, end], bounds[0, end] - trial[end]), bounds[1, end] - trial[end])
            hoped = other[k, k] + shift * (2 * other[k, end] + shift * other[end, end])
            if not fresh and hoped - gram[k, k] < 0.1 * (other[k, k] - gram[k, k]) and size > 1e-5 * _sum(w, m):
                trial[end] = max(trial[end] + shift, 0.05 * trial[end]) if end > m else trial[end] + shift
                _evaluate(data, e, m, trial, J, other)
                _to_simplex(trial, m, moved)
                _pull(other, k + 1, trial, m, _sum(moved, m), half)
                fresh = other[k, k] < gram[k, k] * (1 - 1e-12)
            if fresh:
                gram, other = other, gram
                for u in range(k):
                    z[u], w[u] = trial[u], moved[u]
            else:
                cut = slope / (slope - after)
                length *= min(cut, 0.6) if cut > 0.1 else 0.1
        losses[i] = gram[k, k]
        for u in range(k if len(H) else 0):
            G[i, u] = gram[k, u]
            for v in range(k):
                H[i, u, v] = gram[u, v]
