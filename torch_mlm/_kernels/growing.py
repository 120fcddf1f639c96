"""A pixel's optimum among many spectra, of which it holds few.

Each step weighs only the spectra that are in the pixel, and the few others that its gradient favours most.
"""

import numpy as np

from .compile import helper, kernel
from .pixels import EASING, PATIENCE, PULL, ROWS, descend, even_start, load_pixel, make_bench
from .products import dots_with
from .simd import scratch

CANDIDATES = 10


@helper
def _favourites(wishes: np.ndarray, z: np.ndarray, allowed: np.ndarray, chosen: np.ndarray, count: int) -> int:
    """Add to `chosen[:count]` the absent spectra whose wishes are highest, and above 0. Returns the new count."""
    end, least = count, 0.0
    for u in range(len(z)):
        if not wishes[u] > least or z[u] > 0 or not allowed[u]:
            continue
        end = min(end + 1, len(chosen))
        place = end - 1
        while place > count and wishes[chosen[place - 1]] < wishes[u]:
            chosen[place], place = chosen[place - 1], place - 1
        chosen[place] = u
        least = wishes[chosen[end - 1]] if end == len(chosen) else 0.0
    return end


@kernel
def solve_growing(
    X: np.ndarray,
    E: np.ndarray,
    coarse: np.ndarray,
    norms: np.ndarray,
    roots: np.ndarray,
    bounds: np.ndarray,
    allowed: np.ndarray,
    Z: np.ndarray,
    losses: np.ndarray,
    most_present: int,
    steps: int,
    tol: float,
    falls: np.ndarray,
    first: int,
    last: int,
) -> tuple[int, int]:
    """As `solve_dense`. A row of Z with no abundance starts at the nearest in angle. `allowed` is (1 or n, m).

    `coarse` is a float32 `scratch` of E. It only ranks the candidates, which the step then judges exactly.
    """
    (m, bands), own, size = E.shape, bounds.shape[1] - len(E), most_present + CANDIDATES
    data, e, bench = scratch(ROWS, bands, Z), scratch(size, bands, Z), make_bench(size + own, bands, Z)
    pull, wishes = scratch(1, bands, coarse), scratch(1, m, coarse)
    chosen, z, limits = np.zeros(size, np.int64), np.zeros(size + own), np.zeros((2, size + own))
    lacking, most, unsettled = own + m - Z.shape[1], 0, 0
    for i in range(first, last):
        load_pixel(X, roots, i, first, data)
        a, may, taken, settled, level = Z[i, :m], allowed[min(i, len(allowed) - 1)], 0, False, 0.0
        for turn in range(steps + 2):
            present = 0
            for u in range(m):
                if a[u] > 0:
                    chosen[present] = u
                    present += 1
            count, cold = present, present == 0
            if cold or turn:
                length = 0.0
                for j in range(bands):
                    pull[0, j] = data[0 if cold else PULL, j]
                    length += pull[0, j] ** 2
                dots_with(wishes, pull, 0, coarse, m)
                doubt = 1e-6 * np.sqrt(length)
                for u in range(m):
                    wish = level - wishes[0, u] + doubt * norms[u]
                    wishes[0, u] = 1e-3 + max(wishes[0, u] / norms[u], 0.0) if cold else wish
                count = _favourites(wishes[0], a, may, chosen[: present + (1 if cold else CANDIDATES)], present)
                if count == present and (settled or cold):
                    break
            for row in range(count):
                z[row], limits[0, row], limits[1, row] = a[chosen[row]], 0.0, np.inf
                for j in range(bands):
                    e[row, j] = E[chosen[row], j]
            for u in range(own):
                z[count + u] = Z[i, m + u - lacking] if u >= lacking else 0.0
                limits[0, count + u], limits[1, count + u] = bounds[0, m + u], bounds[1, m + u]
            k, allowance = count + own, min(steps - taken, 1 if count > present else steps) if turn else 0
            if cold:
                even_start(data, e, count, limits, z[:k])
            eased = tol * EASING ** min(max(taken - 2 * PATIENCE, 0), 200)
            rest = falls[min(taken, len(falls) - 1) :] if turn else falls[:0]
            moved, settled, sums = descend(data, e, count, z[:k], limits, allowance, eased, rest, bench, False)
            losses[i], level, taken = sums[0], sums[1], taken + moved
            for row in range(count):
                a[chosen[row]] = z[row]
            for u in range(lacking, own):
                Z[i, m + u - lacking] = z[count + u]
            settled = settled and turn > 0
            if turn and not moved:
                break
        most, unsettled = max(most, taken), unsettled + (not settled)
    return most, unsettled
