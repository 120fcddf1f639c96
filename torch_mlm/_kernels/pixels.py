"""One pixel's constrained least squares, by Gauss–Newton in float64, for the models that have a `Curve`.

Here a pixel's unknowns are z = (a, p), or (a, p, s) with an illumination factor; a model without P has it bound to 0.
In z the loss of a dark pixel is a curved valley, so steps are taken in the chart w = ((1 − p) a, p), where the model is
nearly linear and the variables again sum to one. With s, w = ((1 − p) σ a, p, (1 − p) (1 − σ)) for σ = s / _BRIGHTEST.
"""

from typing import Any

import numpy as np

from .compile import helper, kernel
from .products import dots
from .quadratic import make_room, minimise
from .simd import full_wide, lanes, load_wide, scratch, store, total, where_above

# At p = 1 exactly the model is black and w no longer holds a, so a step may go only this share of the way there.
REACH = 0.95
RETRIES = 20  # Trials that may be rejected, beyond one to each step.
# In a black pixel the steps shrink ever more slowly, and change nothing that the data say. So after so many steps, the
# tolerance grows by this factor with each.
PATIENCE, EASING = 40, 1.07
_BRIGHTEST = 2.0
_SMALLEST_STEP = 1e-13


@helper
def load_pixel(X: np.ndarray, roots: np.ndarray, i: int, first: int, data: np.ndarray) -> None:
    """Put pixel i in row 0 of `data`, and its weights' roots in row 1 unless they are there."""
    for j in range(X.shape[1]):
        data[0, j] = X[i, j]
    if i == first or len(roots) > 1:
        for j in range(X.shape[1]):
            data[1, j] = roots[min(i, len(roots) - 1), j]


@helper
def load_spectra(E: np.ndarray, size: int, i: int, first: int, e: np.ndarray) -> None:
    """Put the spectra of pixel i's group, of `size` pixels, in `e`, unless they are there."""
    if i == first or i % size == 0:
        for u in range(E.shape[1]):
            for j in range(E.shape[2]):
                e[u, j] = E[i // size, u, j]


@helper
def _evaluate(data: np.ndarray, e: np.ndarray, m: int, z: np.ndarray, J: np.ndarray, gram: np.ndarray) -> None:
    """Fill `gram` with the products of the Jacobian's k rows and, as row k, the residual.

    Row 2 of `data` gets the vector whose product with any spectrum is the gradient by that spectrum's abundance.
    """
    k, p = len(z), z[m]
    light = z[m + 1] if k > m + 1 else 1.0
    for j in range(0, data.shape[1], 2 * lanes(data)):
        y, root = full_wide(data, 0.0), load_wide(data, 1, j)
        for u in range(m):
            y += z[u] * load_wide(e, u, j)
        denominator = 1.0 - p * y
        inverse = 1.0 / where_above(denominator, 1e-12, denominator, 1e-12)
        slope = root * inverse
        model = (1 - p) * y * slope
        slope = light * slope * inverse
        store(J, m, j, (y * y - y) * slope)
        slope = (1 - p) * slope
        residual = light * model - root * load_wide(data, 0, j)
        store(J, m + 1, j, model)
        store(J, k, j, residual)
        store(data, 2, j, slope * residual)
        for u in range(m):
            store(J, u, j, slope * load_wide(e, u, j))
    dots(gram, J, k + 1, J, k + 1, True)
    for u in range(k):
        for v in range(u):
            gram[v, u] = gram[u, v]


@helper
def even_start(data: np.ndarray, e: np.ndarray, m: int, bounds: np.ndarray, z: np.ndarray) -> None:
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
def _to_chart(z: np.ndarray, m: int, w: np.ndarray) -> None:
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
def _from_chart(w: np.ndarray, m: int, z: np.ndarray) -> None:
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
def make_bench(k: int, bands: int, like: np.ndarray) -> Any:
    """What `descend` works on, for up to k unknowns. Items 1 and 2 take turns, step by step, to hold z's `gram`."""
    J, gram, other = scratch(k + 1, bands, like), scratch(k + 1, k + 1, like), scratch(k + 1, k + 1, like)
    return J, gram, other, np.zeros((k, k + 1)), np.zeros((k, k)), np.zeros((5, k)), np.zeros((2, k)), make_room(k, k)


@helper
def descend(
    data: np.ndarray,
    e: np.ndarray,
    m: int,
    z: np.ndarray,
    bounds: np.ndarray,
    steps: int,
    tol: float,
    falls: np.ndarray,
    bench: Any,
    examine: bool,
) -> tuple[int, bool]:
    """Move z, and add each step's gain to `falls`. Returns the steps taken, and whether z has settled.

    After the last allowed step, z is judged once more only with `examine` and with room in `falls`.
    """
    k, (J, gram, other, half, hessian, rows, limits, room) = len(z), bench
    w, target, moved, trial, gradient = rows[0, :k], rows[1, :k], rows[2, :k], rows[3, :k], rows[4, :k]
    darkest = 1 - bounds[1, m] if bounds[1, m] > 0 else 0.0
    for u in range(k):
        limits[0, u], limits[1, u] = bounds[0, u], np.inf if bounds[0, u] < bounds[1, u] else bounds[1, u]
    _to_chart(z, m, w)
    _evaluate(data, e, m, z, J, gram)
    _pull(gram, k + 1, z, m, _sum(w, m), half)
    fresh, length, slope, size, taken = True, 1.0, 0.0, 0.0, 0
    for _ in range(2 * steps + RETRIES):
        if fresh:
            if taken == steps and (len(falls) == 0 or (taken > 0 and not examine)):
                break
            escaping = _sum(w, m)
            _pull(half, k, z, m, escaping, hessian)
            for u in range(k):
                gradient[u] = half[u, k]
            minimise(hessian, gradient, w, limits, k, target, room)
            slope = size = 0.0
            for u in range(k):
                slope += gradient[u] * (target[u] - w[u])
                size = max(size, abs(target[u] - w[u]))
            fall, space = escaping - _sum(target, m), max(min(REACH * escaping, escaping - darkest), 0.0)
            length = space / fall if fall > space else 1.0
        if not (
            -slope > tol * EASING ** min(max(taken - PATIENCE, 0), 200) * gram[k, k] and length * size > _SMALLEST_STEP
        ):
            if length == 1 and size < 1e-4 * _sum(w, m) and taken < steps:  # So short a step needs no check.
                _from_chart(target, m, z)
            return taken, True
        if taken == steps:
            break
        for u in range(k):
            moved[u] = target[u] + (1 - length) * (w[u] - target[u])
        _from_chart(moved, m, trial)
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
            _to_chart(trial, m, moved)
            _pull(other, k + 1, trial, m, _sum(moved, m), half)
            fresh = other[k, k] < gram[k, k] * (1 - 1e-12)
        if fresh:
            if len(falls):
                falls[min(taken, len(falls) - 1)] += gram[k, k] - other[k, k]
            gram, other, taken = other, gram, taken + 1
            for u in range(k):
                z[u], w[u] = trial[u], moved[u]
        else:
            cut = slope / (slope - after)
            length *= min(cut, 0.6) if cut > 0.1 else 0.1
    return taken, False


@kernel
def solve_dense(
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
    falls: np.ndarray,
    first: int,
    last: int,
) -> tuple[int, int]:
    """With all of E (groups, m, bands) in every step. Returns the most steps taken, and how many have not settled.

    Z, H and G have no entry for a p that the model lacks.
    """
    m, bands, k = E.shape[1], X.shape[1], bounds.shape[1]
    data, e, z, bench = scratch(3, bands, Z), scratch(m, bands, Z), np.zeros(k), make_bench(k, bands, Z)
    own, most, unsettled = Z.shape[1], 0, 0
    for i in range(first, last):
        load_pixel(X, roots, i, first, data)
        load_spectra(E, len(X) // len(E), i, first, e)
        for u in range(own):
            z[u + (k - own) * (u >= m)] = Z[i, u]
        if cold:
            even_start(data, e, m, bounds, z)
        taken, settled = descend(data, e, m, z, bounds, steps, tol, falls, bench, True)
        gram = bench[2] if taken % 2 else bench[1]
        losses[i], most, unsettled = gram[k, k], max(most, taken), unsettled + (not settled)
        for u in range(own):
            row = u + (k - own) * (u >= m)
            Z[i, u] = z[row]
            if len(H):
                G[i, u] = gram[k, row]
                for v in range(own):
                    H[i, u, v] = gram[row, v + (k - own) * (v >= m)]
    return most, unsettled
