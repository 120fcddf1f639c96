"""A pixel's optimum among many spectra, of which it holds few.

The descent goes in turns. Each turn weighs only the spectra that are in the pixel, and the few absent ones that its
gradient favours most. The pixel is solved when it has settled and its gradient favours no other.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .dense import Solution
from .inputs import Pixels, count_bands, load_roots, load_values
from .pixels import PATIENCE, Descent, Stopping, descend, eased, make_descent
from .products import dots_with
from .quadratic import Bounds
from .residuals import Pixel, even_start, make_pixel
from .simd import DOUBLE, SINGLE, scratch_row

_CANDIDATES = 10  # Absent spectra in a turn. With more, there are fewer turns but each costs more.
_SINGLE_ROUNDING = 1e-6  # The error of a product in float32, as a share of the two norms. Candidates get its benefit.
_ANY_MERIT = 1e-3  # Added to a start's merits, so that even a black pixel gets some spectrum.
_PATIENCE = 2 * PATIENCE  # Steps before the tolerance eases. Many of them only bring spectra in.


class Library(NamedTuple):
    spectra: np.ndarray  # (m, bands)
    coarse: np.ndarray  # A `scratch` of them in float32. It only ranks candidates, which a step then judges exactly.
    norms: np.ndarray  # (m,), above zero
    allowed: np.ndarray  # (1 or n, m): the spectra that each pixel may hold
    most_present: int  # No pixel holds more spectra than this.


class _Subset(NamedTuple):
    """The spectra that a turn weighs, and their small problem."""

    chosen: np.ndarray  # Their numbers in the library: first those that are present, then the candidates.
    z: np.ndarray
    bounds: Bounds
    merits: np.ndarray  # (m,) in float32. An absent spectrum is a candidate only if its merit is above zero.
    probe: np.ndarray  # (bands,) in float32: the vector whose products with the spectra give the merits


class _Solved(NamedTuple):
    loss: float
    steps: int
    settled: bool


@allocator
def _make_subset(capacity: int, k: int, m: int, bands: int) -> _Subset:
    return _Subset(
        chosen=np.empty(capacity, np.int64),
        z=scratch_row(k, DOUBLE),
        bounds=Bounds(scratch_row(k, DOUBLE), scratch_row(k, DOUBLE)),
        merits=scratch_row(m, SINGLE),
        probe=scratch_row(bands, SINGLE),
    )


@helper
def _list_present(abundances: np.ndarray, chosen: np.ndarray) -> int:
    present = 0
    for u in range(len(abundances)):
        if abundances[u] > 0:
            chosen[present] = u
            present += 1
    return present


@helper
def _probe_library(vector: np.ndarray, library: Library, subset: _Subset) -> float:
    """Put the vector's product with each spectrum in the merits. Returns the vector's norm."""
    square = 0.0
    for j in range(library.spectra.shape[1]):
        subset.probe[j] = vector[j]
        square += subset.probe[j] ** 2
    dots_with(subset.merits, subset.probe, library.coarse, len(library.spectra))
    return np.sqrt(square)


@helper
def _rank_by_angle(pixel: Pixel, library: Library, subset: _Subset) -> None:
    _probe_library(pixel.values, library, subset)
    for u in range(len(library.spectra)):
        subset.merits[u] = _ANY_MERIT + max(subset.merits[u] / library.norms[u], 0.0)


@helper
def _rank_by_gradient(pixel: Pixel, blend_gradient: float, library: Library, subset: _Subset) -> None:
    """A spectrum's merit is the rate at which the loss falls as it takes the place of the present blend."""
    doubt = _SINGLE_ROUNDING * _probe_library(pixel.pull, library, subset)
    for u in range(len(library.spectra)):
        subset.merits[u] = blend_gradient - subset.merits[u] + doubt * library.norms[u]


@helper
def _add_candidates(subset: _Subset, present: int, most: int, abundances: np.ndarray, allowed: np.ndarray) -> int:
    """After the spectra that are present, list up to `most` absent ones by falling merit. Returns the list's length."""
    chosen = subset.chosen
    merits = subset.merits
    capacity = present + most
    count = present
    to_beat = 0.0
    for u in range(len(abundances)):
        if not merits[u] > to_beat or abundances[u] > 0 or not allowed[u]:
            continue
        count = min(count + 1, capacity)
        place = count - 1
        while place > present and merits[chosen[place - 1]] < merits[u]:
            chosen[place] = chosen[place - 1]
            place -= 1
        chosen[place] = u
        if count == capacity:
            to_beat = merits[chosen[count - 1]]
    return count


@helper
def _gather(
    unknowns: np.ndarray, bounds: Bounds, spectra: np.ndarray, count: int, subset: _Subset, gathered: np.ndarray
) -> int:
    """Set up the problem of the first `count` chosen spectra, which go to `gathered`. Returns its unknowns' number."""
    m, bands = spectra.shape
    lower, upper = subset.bounds
    for place in range(count):
        u = subset.chosen[place]
        subset.z[place] = unknowns[u]
        lower[place] = 0.0
        upper[place] = np.inf
        for j in range(bands):
            gathered[place, j] = spectra[u, j]

    # The model's own unknowns are counted from the end, since `unknowns` may lack the p that comes first among them.
    k = count + len(bounds.lower) - m
    for back in range(1, k - count + 1):
        subset.z[k - back] = unknowns[-back] if back <= len(unknowns) - m else 0.0
        lower[k - back] = bounds.lower[-back]
        upper[k - back] = bounds.upper[-back]
    return k


@helper
def _scatter(z: np.ndarray, chosen: np.ndarray, count: int, m: int, unknowns: np.ndarray) -> None:
    """Write the small problem's z back."""
    for place in range(count):
        unknowns[chosen[place]] = z[place]
    for back in range(1, len(unknowns) - m + 1):
        unknowns[-back] = z[-back]


@helper
def _stopping_in_turn(whole: Stopping, turn: int, taken: int, has_candidates: bool) -> Stopping:
    """The first turn only evaluates. New candidates get one step, after which they are chosen afresh."""
    if turn == 0:
        return Stopping(0, whole.tol, False)
    steps = whole.steps - taken
    if has_candidates:
        steps = min(steps, 1)
    return Stopping(steps, eased(whole.tol, taken - _PATIENCE), whole.judges_end and steps == 0)


@helper
def _solve_pixel(
    pixel: Pixel,
    library: Library,
    bounds: Bounds,
    stopping: Stopping,
    Z: np.ndarray,
    i: int,
    falls: np.ndarray,
    subset: _Subset,
    memory: Descent,
) -> _Solved:
    m = len(library.spectra)
    unknowns = Z[i]
    abundances = unknowns[:m]
    allowed = library.allowed[min(i, len(library.allowed) - 1)]
    loss = np.nan
    blend_gradient = 0.0
    taken = 0
    settled = False

    for turn in range(stopping.steps + 2):  # One turn to evaluate, one to each step, and one to judge the end.
        present = _list_present(abundances, subset.chosen)
        cold = present == 0
        count = present
        if cold:
            _rank_by_angle(pixel, library, subset)
            count = _add_candidates(subset, present, 1, abundances, allowed)
        elif turn > 0:
            _rank_by_gradient(pixel, blend_gradient, library, subset)
            count = _add_candidates(subset, present, _CANDIDATES, abundances, allowed)
        if count == present and (settled or cold):
            break

        k = _gather(unknowns, bounds, library.spectra, count, subset, pixel.spectra)
        z = subset.z[:k]
        if cold:
            even_start(pixel, count, subset.bounds, z)
        this_turn = _stopping_in_turn(stopping, turn, taken, has_candidates=count > present)
        later_falls = falls[min(taken, len(falls) - 1) :]
        outcome = descend(pixel, count, z, subset.bounds, this_turn, later_falls, memory)
        _scatter(z, subset.chosen, count, m, unknowns)

        loss = outcome.evaluation.loss
        blend_gradient = outcome.evaluation.blend_gradient
        taken += outcome.steps
        settled = outcome.settled
        if turn > 0 and outcome.steps == 0:
            break
    return _Solved(loss, taken, settled)


@kernel
def solve_growing(
    pixels: Pixels,
    library: Library,
    bounds: Bounds,
    stopping: Stopping,
    solution: Solution,
    falls: np.ndarray,
    first: int,
    last: int,
) -> tuple[int, int]:
    """Descend from the solution's Z. A pixel with no abundance starts from the spectrum that is nearest in angle.

    Returns the most steps that a pixel took, and how many pixels have not settled. It leaves H and G alone.
    """
    m = len(library.spectra)
    bands = count_bands(pixels)
    capacity = library.most_present + _CANDIDATES
    k = capacity + len(bounds.lower) - m
    pixel = make_pixel(capacity, bands)
    subset = _make_subset(capacity, k, m, bands)
    memory = make_descent(k, bands)

    most_steps = 0
    unsettled = 0
    for i in range(first, last):
        load_values(pixels, i, pixel.values)
        load_roots(pixels, i, first, pixel.roots)
        solved = _solve_pixel(pixel, library, bounds, stopping, solution.Z, i, falls, subset, memory)
        solution.losses[i] = solved.loss
        most_steps = max(most_steps, solved.steps)
        unsettled += not solved.settled
    return most_steps, unsettled
