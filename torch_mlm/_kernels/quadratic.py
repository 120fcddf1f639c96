"""The quadratic programme behind every per-pixel step, by a primal active-set method.

Minimise ½ δᵀ H δ + g · δ over z + δ between its bounds, where the first m entries of δ sum to zero. The cost follows
the size of the solution and not that of H.
"""

from typing import Any

import numpy as np

from .compile import helper, kernel
from .factor import STEP, append, find_step, largest, make_factor, pay, remove
from .products import combine
from .simd import full, lanes, load, scratch, store, where_above

_ROUNDING = 4e-16
# The rows of a room. A variable's sense is 1 at its lower bound, −1 at its upper one, and 0 if it is free or fixed.
_GRADIENT, _SENSE, _SUMMED, _NUMBER, _BASE, _CHANGE, _LANES = range(7)


@kernel
def make_room(k: int, most_free: int) -> Any:
    """What `minimise` works on: a factor, rows with an entry to each variable, and a list of variables."""
    rows = scratch(8, k, np.zeros((1, 1)))
    for u in range(rows.shape[1]):
        rows[_NUMBER, u] = u
    return make_factor(most_free), rows, np.zeros(k + 1, np.uint32)


@helper
def _refresh(H: np.ndarray, z: np.ndarray, out: np.ndarray, room: Any, listed: int) -> tuple[float, int]:
    """The gradient at `out`, from the `listed` variables that may have moved. Returns the size of its terms, which
    sets its rounding, and how many are still listed."""
    (_, rows, moved), size, count = room, 0.0, 0
    for i in range(listed):
        u = moved[count] = moved[i]
        rows[_CHANGE, count] = change = out[u] - z[u]
        size += abs(change * H[u, u])
        count += change != 0 or rows[_SENSE, u] == 0
    combine(rows, _GRADIENT, rows[_CHANGE], H, moved, count, len(z))
    for j in range(0, len(z), lanes(rows)):
        store(rows, _GRADIENT, j, load(rows, _GRADIENT, j) + load(rows, _BASE, j))
    return size, count


@helper
def _keenest(rows: np.ndarray, k: int, level: float, least: float) -> int:
    """The variable to release, or −1."""
    best, which = full(rows, 0.0), full(rows, -1.0)
    for j in range(0, k, lanes(rows)):
        pull = (level * load(rows, _SUMMED, j) - load(rows, _GRADIENT, j)) * load(rows, _SENSE, j) - least
        best, which = where_above(pull, best, pull, best), where_above(pull, best, load(rows, _NUMBER, j), which)
    store(rows, _LANES, 0, best)
    store(rows, _LANES + 1, 0, which)
    return int(rows[_LANES + 1, largest(rows[_LANES], lanes(rows))])


@helper
def _list(moved: np.ndarray, listed: int, u: int) -> int:
    for i in range(listed):
        if moved[i] == u:
            return listed
    moved[listed] = u
    return listed + 1


@helper
def minimise(
    H: np.ndarray, g: np.ndarray, z: np.ndarray, bounds: np.ndarray, m: int, out: np.ndarray, room: Any
) -> None:
    """Write the minimiser z + δ to `out`. H is a `scratch`, `bounds` is (2, k), and `room` comes from `make_room`."""
    k, lower, upper, (factor, rows, moved) = len(z), bounds[0], bounds[1], room
    gradient, sense, step, index, listed = rows[_GRADIENT], rows[_SENSE], factor[1][STEP], factor[2], 0
    store(rows, _SENSE, (k - 1) // lanes(rows) * lanes(rows), full(rows, 0.0))
    for u in range(k):
        out[u], gradient[u], rows[_BASE, u], rows[_SUMMED, u] = z[u], g[u], g[u], u < m
        sense[u], moved[listed] = np.float64(z[u] <= lower[u]) - np.float64(z[u] >= upper[u]), u
        listed += lower[u] < z[u] < upper[u]
    pivot, count, released, fresh = -1, 0, -1, True
    for _ in range(10 * k):
        if pivot < 0:
            pivot, count = largest(out, m), 0
            sense[pivot], listed = 0.0, _list(moved, listed, pivot)
            for u in range(k):
                if sense[u] == 0 and lower[u] < upper[u] and u != pivot:
                    append(H, m, pivot, u, count, factor)
                    count += 1
        if fresh:
            find_step(gradient, m, pivot, count, factor)
        pay(m, pivot, count, factor)
        length, blocked = 1.0, -1
        for row in range(count + 1):
            v = index[row]
            space = (lower[v] if step[row] < 0 else upper[v]) - out[v]
            if abs(space) < length * abs(step[row]):
                length, blocked = space / step[row], row
        falling = step[max(blocked, 0)] < 0
        for row in range(count + 1):
            v = index[row]
            out[v] = min(max(out[v] + length * step[row], lower[v]), upper[v])
            step[row] *= 1 - length
        fresh = blocked < 0 or blocked == count
        if blocked >= 0:
            v = index[blocked]
            out[v], sense[v] = (lower[v], 1.0) if falling else (upper[v], -1.0)
            if v == released and length == 0:
                return
            if blocked < count:
                remove(factor, blocked, count)
                count -= 1
            else:
                pivot, listed = -1, _refresh(H, z, out, room, listed)[1]
            continue
        if count + 1 == k or count + 1 == len(index):
            return
        size, listed = _refresh(H, z, out, room, listed)
        released = _keenest(rows, k, gradient[pivot], _ROUNDING * size)
        if released < 0:
            return
        sense[released], listed = 0.0, _list(moved, listed, released)
        append(H, m, pivot, released, count, factor)
        count += 1


@kernel
def minimise_rows(
    H: np.ndarray, G: np.ndarray, Z: np.ndarray, bounds: np.ndarray, m: int, out: np.ndarray, first: int, last: int
) -> None:
    """H (1 or n, k, k) and `bounds` (1 or n, 2, k) may be shared."""
    k = Z.shape[1]
    room, own = make_room(k, k), scratch(k, k, Z)
    for i in range(first, last):
        for u in range(k if i == first or len(H) > 1 else 0):
            for v in range(k):
                own[u, v] = H[min(i, len(H) - 1), u, v]
        minimise(own, G[i], Z[i], bounds[min(i, len(bounds) - 1)], m, out[i], room)
