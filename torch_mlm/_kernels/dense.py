"""Each pixel's optimum among a few spectra, all of which are weighed in every step."""

from typing import NamedTuple

import numpy as np

from .chart import BY_Z
from .compile import helper, kernel
from .inputs import Pixels, count_bands, load_roots, load_spectra, load_values
from .pixels import Descent, Outcome, Stopping, descend, make_descent
from .quadratic import Bounds
from .residuals import Pixel, evaluate, even_start, find_curvature, find_gradient, make_pixel


class Solution(NamedTuple):
    """What the solvers fill in. Where the model has no P, it has no place here, though it has one in the bounds."""

    Z: np.ndarray  # (n, unknowns)
    losses: np.ndarray  # (n,)
    H: np.ndarray  # (n, unknowns, unknowns), or with no rows if the curvature is not wanted
    G: np.ndarray  # (n, unknowns), likewise


@helper
def _place(u: int, m: int, lacks_p: bool) -> int:
    """Where a solution's unknown u lies in z, which always has a p."""
    return u + 1 if lacks_p and u >= m else u


@helper
def _write_curvature(memory: Descent, m: int, lacks_p: bool, H: np.ndarray, g: np.ndarray) -> None:
    for u in range(len(g)):
        row = _place(u, m, lacks_p)
        g[u] = memory.gradient[row]
        for v in range(len(g)):
            H[u, v] = memory.H[row, _place(v, m, lacks_p)]


@helper
def _solve_pixel(
    pixel: Pixel,
    m: int,
    bounds: Bounds,
    cold: bool,
    stopping: Stopping,
    solution: Solution,
    i: int,
    falls: np.ndarray,
    z: np.ndarray,
    memory: Descent,
) -> Outcome:
    unknowns = solution.Z[i]
    lacks_p = len(unknowns) < len(z)
    for u in range(len(unknowns)):
        z[_place(u, m, lacks_p)] = unknowns[u]
    if cold:
        even_start(pixel, m, bounds, z)

    outcome = descend(pixel, m, z, bounds, stopping, falls, memory)
    solution.losses[i] = outcome.evaluation.loss
    for u in range(len(unknowns)):
        unknowns[u] = z[_place(u, m, lacks_p)]

    if len(solution.H) > 0:
        # After any step, the pixel may hold the derivatives of a rejected trial.
        evaluation = evaluate(pixel, m, z) if stopping.steps > 0 else outcome.evaluation
        find_gradient(pixel, m, evaluation, BY_Z, memory.gradient)
        find_curvature(pixel, m, len(z), BY_Z, memory.J, memory.H)
        _write_curvature(memory, m, lacks_p, solution.H[i], solution.G[i])
    return outcome


@kernel
def solve_dense(
    pixels: Pixels,
    E: np.ndarray,
    bounds: Bounds,
    cold: bool,
    stopping: Stopping,
    solution: Solution,
    falls: np.ndarray,
    first: int,
    last: int,
) -> tuple[int, int]:
    """Descend from the solution's Z, or if `cold` from an even mixture. E is (groups, m, bands).

    Returns the most steps that a pixel took, and how many pixels have not settled.
    """
    groups, m, _ = E.shape
    group_size = len(solution.Z) // groups
    k = len(bounds.lower)
    pixel = make_pixel(m, count_bands(pixels))
    memory = make_descent(k, count_bands(pixels))
    z = np.zeros(k)
    values = pixel.values
    roots = pixel.roots
    spectra = pixel.spectra

    most_steps = 0
    unsettled = 0
    for i in range(first, last):
        load_values(pixels, i, values)
        load_roots(pixels, i, first, roots)
        load_spectra(E, group_size, i, first, spectra)
        outcome = _solve_pixel(pixel, m, bounds, cold, stopping, solution, i, falls, z, memory)
        most_steps = max(most_steps, outcome.steps)
        unsettled += not outcome.settled
    return most_steps, unsettled
