"""The quadratic programme behind every per-pixel step, by a primal active-set method.

Minimise ½ δᵀ H δ + g · δ over z + δ between its bounds, where the first m entries of δ sum to zero. The sum is kept by
paying for every change out of one abundance, the pivot. The Cholesky factor of the other free variables is updated as
they come and go, so the cost follows the size of the solution and not that of H.
"""

from typing import Any

import numpy as np

from .compile import helper, kernel

# Duplicate spectra make H singular. A ridge on the step, not on z, settles that and leaves the optimum where it is.
RIDGE = 1e-13
_TINY = 1e-300
_ROUNDING = 4e-16


@kernel
def make_room(k: int, most_free: int) -> Any:
    """The factor, with inverses on its diagonal; rows for the gradient, the free flags, a right side and a step; and
    which variable each row of the factor stands for."""
    return np.zeros((most_free, most_free)), np.zeros((4, k)), np.zeros(most_free + 1, np.uint32)


@helper
def append_row(H: np.ndarray, m: int, pivot: int, row: int, L: np.ndarray, index: np.ndarray) -> None:
    u = index[row]
    cu = 1.0 if u < m else 0.0
    shared = H[pivot, u] - cu * H[pivot, pivot]
    for column in range(row + 1):
        v = index[column]
        L[row, column] = H[u, v] - cu * H[pivot, v] - (shared if v < m else 0.0)
    rest = L[row, row]
    for column in range(row):
        value = L[row, column]
        for inner in range(column):
            value -= L[row, inner] * L[column, inner]
        L[row, column] = value = value * L[column, column]
        rest -= value * value
    L[row, row] = 1 / np.sqrt(max(rest, 0.0) + RIDGE * (abs(H[u, u]) + cu * abs(H[pivot, pivot])) + _TINY)


@helper
def _remove_row(L: np.ndarray, index: np.ndarray, right: np.ndarray, row: int, count: int) -> None:
    """Givens rotations fold the column that is left over into the rows below."""
    for r in range(row, count - 1):
        index[r], right[r] = index[r + 1], right[r + 1]
        a, b = L[r + 1, r], 1 / L[r + 1, r + 1]
        inverse = 1 / np.sqrt(a * a + b * b)
        for column in range(r):
            L[r, column] = L[r + 1, column]
        L[r, r], c, s = inverse, a * inverse, b * inverse
        for below in range(r + 2, count):
            first, second = L[below, r], L[below, r + 1]
            L[below, r], L[below, r + 1] = c * first + s * second, c * second - s * first


@helper
def substitute(L: np.ndarray, index: np.ndarray, m: int, count: int, right: np.ndarray, step: np.ndarray) -> None:
    """Solve L Lᵀ step = right. The pivot's step follows, at `step[count]`."""
    for row in range(count):
        value = right[row]
        for inner in range(row):
            value -= L[row, inner] * step[inner]
        step[row] = value * L[row, row]
    paid = 0.0
    for row in range(count - 1, -1, -1):
        step[row] = value = step[row] * L[row, row]
        for inner in range(row):
            step[inner] -= value * L[row, inner]
        paid -= value if index[row] < m else 0.0
    step[count] = paid


@helper
def largest(z: np.ndarray, m: int) -> int:
    pivot = 0
    for u in range(1, m):
        if z[u] > z[pivot]:
            pivot = u
    return pivot


@helper
def _refresh(H: np.ndarray, g: np.ndarray, z: np.ndarray, out: np.ndarray, gradient: np.ndarray) -> float:
    """The gradient at `out`. Returns the size of its terms, which sets its rounding."""
    k, size = len(z), 0.0
    for v in range(k):
        gradient[v] = g[v]
    for u in range(k):
        if out[u] != z[u]:
            change = out[u] - z[u]
            size += abs(change * H[u, u])
            for v in range(k):
                gradient[v] += change * H[u, v]
    return size


@helper
def minimise(
    H: np.ndarray, g: np.ndarray, z: np.ndarray, bounds: np.ndarray, m: int, out: np.ndarray, room: Any
) -> None:
    """Write the minimiser z + δ to `out`. `bounds` is (2, k), and `room` comes from `make_room`."""
    k, lower, upper, (L, rows, index) = len(z), bounds[0], bounds[1], room
    gradient, free, right, step = rows[0], rows[1], rows[2], rows[3]
    for u in range(k):
        out[u], gradient[u], free[u] = z[u], g[u], lower[u] < z[u] < upper[u]
    pivot, count, released, fresh = -1, 0, -1, True
    for _ in range(10 * k):
        if pivot < 0:
            pivot, count = largest(out, m), 0
            free[pivot] = 1.0
            for u in range(k):
                if free[u] and u != pivot:
                    index[count] = u
                    append_row(H, m, pivot, count, L, index)
                    count += 1
        for row in range(count if fresh else 0):
            right[row] = (gradient[pivot] if index[row] < m else 0.0) - gradient[index[row]]
        substitute(L, index, m, count, right, step)
        index[count], length, blocked = pivot, 1.0, -1
        for row in range(count + 1):
            v = index[row]
            space = (lower[v] if step[row] < 0 else upper[v]) - out[v]
            if abs(space) < length * abs(step[row]):
                length, blocked = space / step[row], row
        for row in range(count + 1):
            v = index[row]
            out[v] = min(max(out[v] + length * step[row], lower[v]), upper[v])
            right[row] *= 1 - length
        fresh = blocked < 0 or blocked == count
        if blocked >= 0:
            v = index[blocked]
            out[v], free[v] = lower[v] if step[blocked] < 0 else upper[v], 0.0
            if v == released and length == 0:
                return
            if blocked < count:
                _remove_row(L, index, right, blocked, count)
                count -= 1
            else:
                pivot = -1
                _refresh(H, g, z, out, gradient)
            continue
        if count + 1 == k or count == len(L):
            return
        released, best = -1, _ROUNDING * _refresh(H, g, z, out, gradient)
        level = gradient[pivot]
        for u in range(k):
            pull = (level if u < m else 0.0) - gradient[u]
            pull = pull if out[u] == lower[u] else -pull
            if pull > best and not free[u] and lower[u] < upper[u]:
                released, best = u, pull
        if released < 0:
            return
        free[released], index[count] = 1.0, released
        append_row(H, m, pivot, count, L, index)
        count += 1


@kernel
def minimise_rows(
    H: np.ndarray, G: np.ndarray, Z: np.ndarray, bounds: np.ndarray, m: int, out: np.ndarray, first: int, last: int
) -> None:
    """H (1 or n, k, k) and `bounds` (1 or n, 2, k) may be shared."""
    room = make_room(Z.shape[1], Z.shape[1])
    for i in range(first, last):
        minimise(H[min(i, len(H) - 1)], G[i], Z[i], bounds[min(i, len(bounds) - 1)], m, out[i], room)
