"""One pixel's constrained least squares, by Gauss–Newton in float64, for the models that have a `Curve`.

Here a pixel's unknowns are z = (a, p), or (a, p, s) with an illumination factor; a model without P has it bound to 0.
In z the loss of a dark pixel is a curved valley, so steps are taken in the chart w = ((1 − p) a, p), where the model is
nearly linear and the variables again sum to one. With s, w = ((1 − p) σ a, p, (1 − p) (1 − σ)) for σ = s / _BRIGHTEST.
"""

from typing import Any

import numpy as np

from .compile import helper, kernel
from .products import combine, dots, dots_with
from .quadratic import make_room, minimise
from .simd import full, full_wide, lanes, load, load_wide, scratch, store, total, where_above

# At p = 1 exactly the model is black and w no longer holds a, so a step may go only this share of the way there.
REACH = 0.95
RETRIES = 20  # Trials that may be rejected, beyond one to each step.
# In a black pixel the steps shrink ever more slowly, and change nothing that the data say. So after so many steps, the
# tolerance grows by this factor with each.
PATIENCE, EASING = 40, 1.07
_BRIGHTEST = 2.0
_SMALLEST_STEP = 1e-13
_STALE = 0.01  # The curvature is kept until w has moved by this share of the light that escapes.
_PLAIN = 1.0, 0.0, 0.0, 0.0, 1.0  # The `_chain` that leaves derivatives by z as they are.
# The rows of a pixel's `data`, after its values and its weights' roots. A spectrum times PULL is the gradient by its
# abundance, and times _SLOPE the Jacobian's row. _BLENDED is that row for the blend itself.
PULL, _SLOPE, _BLENDED, _BY_P, _BY_LIGHT, ROWS = range(2, 8)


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
def evaluate(data: np.ndarray, e: np.ndarray, m: int, z: np.ndarray, order: np.ndarray) -> Any:
    """Fill `data`. Returns the loss; the residual's products with _BLENDED, _BY_P and _BY_LIGHT; and the squared
    length of the last unknown's row."""
    p, lit = z[m], len(z) > m + 1
    light = z[m + 1] if lit else 1.0
    loss = by_blend = by_p = by_light = bend = full(data, 0.0)
    combine(data, _BLENDED, z, e, order, m, data.shape[1])
    for j in range(0, data.shape[1], lanes(data)):
        y, root = load(data, _BLENDED, j), load(data, 1, j)
        denominator = 1.0 - p * y
        inverse = 1.0 / where_above(denominator, 1e-12, denominator, 1e-12)
        slope = root * inverse
        model = (1 - p) * y * slope
        slope = light * slope * inverse
        darkening, slope = (y * y - y) * slope, (1 - p) * slope
        residual, last = light * model - root * load(data, 0, j), model if lit else darkening
        store(data, PULL, j, slope * residual)
        store(data, _SLOPE, j, slope)
        store(data, _BLENDED, j, slope * y)
        store(data, _BY_P, j, darkening)
        store(data, _BY_LIGHT, j, model)
        loss, by_blend, bend = loss + residual * residual, by_blend + slope * residual * y, bend + last * last
        by_p, by_light = by_p + darkening * residual, by_light + model * residual
    return total(loss), total(by_blend), total(by_p), total(by_light), total(bend)


@helper
def _chain(z: np.ndarray, m: int, escaping: float) -> Any:
    """How derivatives by z become those by w: an abundance's own weight, and the weights of the blend and the light in
    it; and the weight of the light in p's and in the last variable's."""
    light = 1 / (1 - z[m]) if len(z) > m + 1 else 0.0
    return 1 / escaping, -1 / escaping, _BRIGHTEST * light, z[-1] * light, 0.0


@helper
def _gradient(data: np.ndarray, e: np.ndarray, m: int, sums: Any, chain: Any, out: np.ndarray) -> None:
    """Into row 0 of `out`."""
    dots_with(out, data, PULL, e, m)
    common = chain[1] * sums[1] + chain[2] * sums[3]
    for u in range(m):
        out[0, u] = chain[0] * out[0, u] + common
    out[0, m], out[0, m + 1] = sums[2] + chain[3] * sums[3], chain[4] * sums[3]


@helper
def _curvature(data: np.ndarray, e: np.ndarray, m: int, k: int, chain: Any, J: np.ndarray, H: np.ndarray) -> None:
    for j in range(0, data.shape[1], 2 * lanes(data)):
        slope, model = chain[0] * load_wide(data, _SLOPE, j), load_wide(data, _BY_LIGHT, j)
        common = chain[1] * load_wide(data, _BLENDED, j) + chain[2] * model
        for u in range(m):
            store(J, u, j, slope * load_wide(e, u, j) + common)
        store(J, m, j, load_wide(data, _BY_P, j) + chain[3] * model)
        store(J, m + 1, j, chain[4] * model)
    dots(H, J, k, J, k, True)
    for u in range(k):
        for v in range(u):
            H[v, u] = H[u, v]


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


@kernel
def make_bench(k: int, bands: int, like: np.ndarray) -> Any:
    """What `descend` works on, for up to k unknowns: J, H, two gradients, vectors, limits, numbers and a room."""
    J, H, gradients = (
        scratch(k + 1, bands, like),
        scratch(k, k, like),
        (scratch(1, k + 1, like), scratch(1, k + 1, like)),
    )
    return J, H, gradients, np.zeros((4, k)), np.zeros((2, k)), np.arange(k).astype(np.uint32), make_room(k, k)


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
) -> tuple[int, bool, Any]:
    """Move z, and add each step's gain to `falls`. Returns the steps taken, whether z has settled, and its `evaluate`.

    After the last allowed step, z is judged once more only with `examine` and with room in `falls`.
    """
    k, (J, H, (gradient, other), rows, limits, order, room) = len(z), bench
    w, target, moved, trial = rows[0, :k], rows[1, :k], rows[2, :k], rows[3, :k]
    darkest, end = 1 - bounds[1, m] if bounds[1, m] > 0 else 0.0, k - 1
    for u in range(k):
        limits[0, u], limits[1, u] = bounds[0, u], np.inf if bounds[0, u] < bounds[1, u] else bounds[1, u]
    _to_chart(z, m, w)
    now = evaluate(data, e, m, z, order)
    _gradient(data, e, m, now, _chain(z, m, _sum(w, m)), gradient)
    fresh, length, slope, size, taken, drift = True, 1.0, 0.0, 0.0, 0, np.inf
    for _ in range(2 * steps + RETRIES):
        if fresh:
            if taken == steps and (len(falls) == 0 or (taken > 0 and not examine)):
                break
            escaping = _sum(w, m)
            if drift > _STALE * escaping:
                _curvature(data, e, m, k, _chain(z, m, escaping), J, H)
                drift = 0.0
            minimise(H, gradient[0], w, limits, k, target, room)
            slope = size = 0.0
            for u in range(k):
                slope += gradient[0, u] * (target[u] - w[u])
                size = max(size, abs(target[u] - w[u]))
            fall, space = escaping - _sum(target, m), max(min(REACH * escaping, escaping - darkest), 0.0)
            length = space / fall if fall > space else 1.0
        eased = tol * EASING ** min(taken - PATIENCE, 200) if taken > PATIENCE else tol
        if not (-slope > eased * now[0] and length * size > _SMALLEST_STEP):
            if length == 1 and size < 1e-4 * _sum(w, m) and taken < steps:  # So short a step needs no check.
                _from_chart(target, m, z)
            return taken, True, now
        if taken == steps:
            break
        for u in range(k):
            moved[u] = target[u] + (1 - length) * (w[u] - target[u])
        _from_chart(moved, m, trial)
        then = evaluate(data, e, m, trial, order)
        _gradient(data, e, m, then, _chain(trial, m, _sum(moved, m)), other)
        after = 0.0
        for u in range(k):
            after += other[0, u] * (target[u] - w[u])
        # The slope shows an overshoot long after the loss has run out of digits.
        fresh = then[0] <= now[0] * (1 + 1e-12) and after <= -0.5 * slope
        # A step that left the valley is off mainly in brightness, which the last unknown can restore.
        pull = then[3] if end > m else then[2]
        shift = min(max(-pull / then[4], bounds[0, end] - trial[end]), bounds[1, end] - trial[end])
        hoped = then[0] + shift * (2 * pull + shift * then[4])
        if not fresh and hoped - now[0] < 0.1 * (then[0] - now[0]) and size > 1e-5 * _sum(w, m):
            trial[end] = max(trial[end] + shift, 0.05 * trial[end]) if end > m else trial[end] + shift
            then = evaluate(data, e, m, trial, order)
            _to_chart(trial, m, moved)
            _gradient(data, e, m, then, _chain(trial, m, _sum(moved, m)), other)
            fresh = then[0] < now[0] * (1 - 1e-12)
        if fresh:
            if len(falls):
                falls[min(taken, len(falls) - 1)] += now[0] - then[0]
            gradient, other, now, taken, drift = other, gradient, then, taken + 1, drift + size
            for u in range(k):
                z[u], w[u] = trial[u], moved[u]
        else:
            cut = slope / (slope - after)
            length *= min(cut, 0.6) if cut > 0.1 else 0.1
    return taken, False, now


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
    data, e, z, bench = scratch(ROWS, bands, Z), scratch(m, bands, Z), np.zeros(k), make_bench(k, bands, Z)
    own, most, unsettled = Z.shape[1], 0, 0
    for i in range(first, last):
        load_pixel(X, roots, i, first, data)
        load_spectra(E, len(X) // len(E), i, first, e)
        for u in range(own):
            z[u + (k - own) * (u >= m)] = Z[i, u]
        if cold:
            even_start(data, e, m, bounds, z)
        taken, settled, sums = descend(data, e, m, z, bounds, steps, tol, falls, bench, True)
        losses[i], most, unsettled = sums[0], max(most, taken), unsettled + (not settled)
        if len(H):
            J, gram, (gradient, _), _, _, order, _ = bench
            _gradient(data, e, m, evaluate(data, e, m, z, order) if steps else sums, _PLAIN, gradient)
            _curvature(data, e, m, k, _PLAIN, J, gram)
        for u in range(own):
            row = u + (k - own) * (u >= m)
            Z[i, u] = z[row]
            if len(H):
                G[i, u] = bench[2][0][0, row]
                for v in range(own):
                    H[i, u, v] = bench[1][row, v + (k - own) * (v >= m)]
    return most, unsettled
