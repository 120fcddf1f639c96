"""A start for the multilinear model among many spectra, from their shared Gram matrix.

At a given p, the blend a E must be t = x / (1 − p + p x). Write s = −log(1 − p), and s₀ for its present value. To first
order in s, the problem is then linear: a E + s d = t + s₀ d, where d = y (y − 1) for the last blend y. So d is one more
spectrum, outside the sum to one, and a few rounds settle s. This weighs the bands differently from the true problem,
so the exact solver takes over from it.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .inputs import Gram, Pixels, count_bands, load_values
from .linear import make_programme
from .products import Terms, blend_present, copy_rows, dots, numbered
from .quadratic import ActiveSet, Programme, make_active_set, minimise
from .simd import DOUBLE, scratch, scratch_row

_ROUNDS = 8
_EARLY_SIZES = (5, 10, 18)  # In the first rounds p is still far off, so a pixel may hold only so many spectra.
_SETTLED = 0.1  # A change of s so small is left to the exact solver.
_LONGEST_STEP = 1.5  # In s. Beyond it the first order misleads.
_MARGIN = 0.2  # Where p is high, noise throws t far outside [0, 1]. It is kept within this of that range.
_LEAST_DENOMINATOR = 1e-9
_TINY = 1e-300  # A band of no weight then has a blend of zero.

# The rows of a linearisation, and of its products with the spectra.
_EXTRA = 0  # d
_TARGET = 1  # t + s₀ d


class _Memory(NamedTuple):
    values: np.ndarray  # (bands,): the pixel
    blend: np.ndarray  # (bands,): y, times the weights' roots
    linearised: np.ndarray  # (2, bands), times the weights' roots
    products: np.ndarray  # (2, m + 1), with each spectrum and last with d
    present: Terms


@allocator
def _make_memory(m: int, bands: int) -> _Memory:
    return _Memory(
        values=scratch_row(bands, DOUBLE),
        blend=scratch_row(bands, DOUBLE),
        linearised=scratch(2, bands, DOUBLE),
        products=scratch(2, m + 1, DOUBLE),
        present=Terms(scratch_row(m, DOUBLE), numbered(m)),
    )


@helper
def _linearise(spectra: np.ndarray, m: int, roots: np.ndarray, s: float, has_blend: bool, memory: _Memory) -> None:
    """Compute d, the target and their products. Until there is a blend, t stands in for it."""
    p = 1 - np.exp(-s)
    extra_square = 0.0
    extra_by_target = 0.0
    for j in range(len(roots)):
        x = memory.values[j]
        t = min(max(x / max(1 - p + p * x, _LEAST_DENOMINATOR), -_MARGIN), 1 + _MARGIN)
        y = memory.blend[j] / (roots[j] + _TINY) if has_blend else t
        extra = roots[j] * y * (y - 1)
        target = roots[j] * t + s * extra
        memory.linearised[_EXTRA, j] = extra
        memory.linearised[_TARGET, j] = target
        extra_square += extra * extra
        extra_by_target += extra * target
    dots(memory.products, memory.linearised, 2, spectra, m, lower_only=False)
    memory.products[_EXTRA, m] = extra_square
    memory.products[_TARGET, m] = extra_by_target


@helper
def _nearest_in_angle(gram: np.ndarray, products: np.ndarray, m: int) -> int:
    """The spectrum with the greatest cosine to the target. Signed squares compare them without roots or divisions."""
    nearest = 0
    for u in range(m):
        own = products[u] * abs(products[u]) * gram[nearest, nearest]
        best = products[nearest] * abs(products[nearest]) * gram[u, u]
        if own > best:
            nearest = u
    return nearest


@helper
def _pose(programme: Programme, products: np.ndarray, start: np.ndarray) -> None:
    """Give the programme its extra spectrum, its start, and the gradient there."""
    H = programme.H
    g = programme.g
    k = len(start)
    for u in range(k):
        H[k - 1, u] = products[_EXTRA, u]
        H[u, k - 1] = products[_EXTRA, u]
        g[u] = -products[_TARGET, u]
        programme.z[u] = start[u]
    for u in range(k):
        if start[u] > 0:
            for v in range(k):
                g[v] += start[u] * H[u, v]


@helper
def _start_pixel(
    spectra: np.ndarray, roots: np.ndarray, z: np.ndarray, whole: Programme, memory: _Memory, active_set: ActiveSet
) -> None:
    """Fill z with (a, p). During the rounds it holds (a, s)."""
    m = whole.summed
    s = 0.0
    for turn in range(_ROUNDS):
        is_early = turn < len(_EARLY_SIZES)
        if turn > 0:
            blend_present(memory.blend, z[:m], spectra, memory.present)
        _linearise(spectra, m, roots, s, turn > 0, memory)
        if turn == 0:
            nearest = _nearest_in_angle(whole.H, memory.products[_TARGET], m)
            for u in range(m + 1):
                z[u] = 1.0 if u == nearest else 0.0

        _pose(whole, memory.products, z)
        whole.bounds.upper[m] = s + _LONGEST_STEP
        most_free = min(_EARLY_SIZES[turn], whole.most_free) if is_early else whole.most_free
        minimise(Programme(whole.H, whole.g, whole.z, whole.bounds, m, most_free), z, active_set)

        change = z[m] - s
        s = z[m]
        if not is_early and abs(change) < _SETTLED:
            break
    z[m] = 1 - np.exp(-s)


@kernel
def straightened_start(pixels: Pixels, gram: Gram, Z: np.ndarray, first: int, last: int) -> None:
    """Fill rows of Z with (a, p)."""
    k = Z.shape[1]
    m = k - 1
    bands = count_bands(pixels)
    H = scratch(k, k, DOUBLE)  # Each thread needs its own, to write the extra spectrum into.
    copy_rows(H, gram.products)
    most_free = min(k, bands + 2)
    programme = make_programme(H, k, m, most_free)
    active_set = make_active_set(k, most_free)
    memory = _make_memory(m, bands)
    for i in range(first, last):
        load_values(pixels, i, memory.values)
        _start_pixel(gram.spectra, pixels.roots[0], Z[i], programme, memory, active_set)
