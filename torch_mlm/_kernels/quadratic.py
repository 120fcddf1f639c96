"""The quadratic programme behind every per-pixel step, by a primal active-set method.

Minimise ½ δᵀ H δ + g · δ, with z + δ between its bounds and the first entries of δ summing to zero. Each round takes
Newton's step on the free variables, as far as the first bound in its way, and holds the variable that meets it. After a
whole step, it releases the held variable that most wants to move. So the cost follows the size of the solution, and not
that of H.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .factor import Factor, FreeSet, add_pivot_step, add_variable, find_step, largest, make_factor, remove_variable
from .products import Terms, combine, copy_rows, numbered
from .simd import DOUBLE, at_least, full, lanes, load, scratch, scratch_row, store, where_above

_NONE = -1  # In place of a variable or a column.
_ROUNDING = 4e-16  # The relative error of the gradient's terms. A smaller pull releases no variable.
_ROUNDS_PER_VARIABLE = 10  # Far more than any solve needs. It ends a cycle that rounding has caused.

# The way in which a variable may leave its bound.
_UP = 1.0
_DOWN = -1.0
_NEITHER = 0.0  # It is free already, or its two bounds are equal.


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Programme(NamedTuple):
    H: np.ndarray  # A `scratch`.
    g: np.ndarray
    z: np.ndarray  # A feasible start, whose length is the number of variables.
    bounds: Bounds
    summed: int  # So many of the first variables keep their sum.
    most_free: int  # The search ends once so many variables are free besides the pivot.


class Variables(NamedTuple):
    """Rows with an entry to each variable, padded so that vectors can work on them."""

    first_gradient: np.ndarray  # g, the gradient at z
    gradient: np.ndarray  # at the present point
    way_out: np.ndarray  # _UP, _DOWN or _NEITHER
    is_summed: np.ndarray
    number: np.ndarray  # 0, 1, 2 and so on


class ActiveSet(NamedTuple):
    """The memory that `minimise` works in."""

    factor: Factor
    variables: Variables
    moved: Terms  # The variables that may have left z, and by how much.
    spilled: np.ndarray  # Room to look at the lanes of two vectors.


@allocator
def make_active_set(k: int, most_free: int) -> ActiveSet:
    """For programmes of up to k variables."""
    variables = Variables(
        first_gradient=scratch_row(k, DOUBLE),
        gradient=scratch_row(k, DOUBLE),
        way_out=scratch_row(k, DOUBLE),
        is_summed=scratch_row(k, DOUBLE),
        number=scratch_row(k, DOUBLE),
    )
    for u in range(k):
        variables.number[u] = u
    moved = Terms(scratch_row(k, DOUBLE), numbered(k + 1))
    return ActiveSet(make_factor(most_free), variables, moved, scratch_row(2 * lanes(DOUBLE), DOUBLE))


@helper
def _begin(programme: Programme, point: np.ndarray, variables: Variables, moved: np.ndarray) -> int:
    """Start at z, with the variables that are on a bound held there. Returns how many others it lists in `moved`."""
    z = programme.z
    lower, upper = programme.bounds
    last_vector = (len(z) - 1) // lanes(z) * lanes(z)
    store(variables.way_out, last_vector, full(z, _NEITHER))  # Nothing in the padding may be released.
    n_moved = 0
    for u in range(len(z)):
        point[u] = z[u]
        variables.first_gradient[u] = programme.g[u]
        variables.gradient[u] = programme.g[u]
        variables.is_summed[u] = u < programme.summed
        variables.way_out[u] = _UP * (z[u] <= lower[u]) + _DOWN * (z[u] >= upper[u])
        moved[n_moved] = u
        n_moved += lower[u] < z[u] < upper[u]
    return n_moved


@helper
def _list_once(moved: np.ndarray, n_moved: int, u: int) -> int:
    """Add u to the list unless it is there. Returns the list's length."""
    for place in range(n_moved):
        if moved[place] == u:
            return n_moved
    moved[n_moved] = u
    return n_moved + 1


@helper
def _factorise(programme: Programme, point: np.ndarray, way_out: np.ndarray, factor: Factor) -> FreeSet:
    """Choose a pivot, and build the factor of the other free variables anew."""
    lower, upper = programme.bounds
    pivot = largest(point, programme.summed)
    way_out[pivot] = _NEITHER
    free = FreeSet(programme.summed, pivot, 0)
    for u in range(len(programme.z)):
        if way_out[u] == _NEITHER and lower[u] < upper[u] and u != pivot:
            free = add_variable(factor, free, programme.H, u)
    return free


class _Advance(NamedTuple):
    length: float  # The share of the step that was taken.
    blocked: int  # The column whose variable met a bound, or _NONE. The pivot's comes after the others.
    falling: bool  # Whether that was its lower bound.


@helper
def _advance(point: np.ndarray, bounds: Bounds, factor: Factor, free: FreeSet) -> _Advance:
    """Move the point along the step as far as the bounds allow. What is left of the step stays in the factor."""
    lower, upper = bounds
    step = factor.step
    length = 1.0
    blocked = _NONE
    for column in range(free.size + 1):
        v = factor.variables[column]
        room = (lower[v] if step[column] < 0 else upper[v]) - point[v]
        if abs(room) < length * abs(step[column]):
            length = room / step[column]
            blocked = column
    falling = blocked != _NONE and step[blocked] < 0
    for column in range(free.size + 1):
        v = factor.variables[column]
        point[v] = min(max(point[v] + length * step[column], lower[v]), upper[v])
        step[column] *= 1 - length
    return _Advance(length, blocked, falling)


@helper
def _update_gradient(
    programme: Programme, point: np.ndarray, variables: Variables, moved: Terms, n_moved: int
) -> tuple[int, float]:
    """Compute g + H δ from the variables that have moved, and drop from that list those that are held where they began.

    Returns the list's length, and the gradient's rounding error.
    """
    gradient = variables.gradient
    size_of_terms = 0.0
    kept = 0
    for place in range(n_moved):
        u = moved.rows[place]
        change = point[u] - programme.z[u]
        moved.rows[kept] = u
        moved.weights[kept] = change
        size_of_terms += abs(change * programme.H[u, u])
        kept += change != 0 or variables.way_out[u] == _NEITHER
    k = len(programme.z)
    combine(gradient, programme.H, moved, kept, k)
    for j in range(0, k, lanes(gradient)):
        store(gradient, j, load(gradient, j) + load(variables.first_gradient, j))
    return kept, _ROUNDING * size_of_terms


@helper
def _best_to_release(variables: Variables, k: int, pivot: int, rounding: float, spilled: np.ndarray) -> int:
    """The held variable along which the objective falls most steeply, or _NONE if it falls along none."""
    multiplier = variables.gradient[pivot]  # Lagrange's, for the sum.
    best_pull = full(spilled, 0.0)
    best_number = full(spilled, _NONE)
    for j in range(0, k, lanes(spilled)):
        downhill = multiplier * load(variables.is_summed, j) - load(variables.gradient, j)
        pull = downhill * load(variables.way_out, j) - rounding
        best_number = where_above(pull, best_pull, load(variables.number, j), best_number)
        best_pull = at_least(pull, best_pull)
    width = lanes(spilled)
    store(spilled, 0, best_pull)
    store(spilled, width, best_number)
    return int(spilled[width + largest(spilled, width)])


@helper
def minimise(programme: Programme, point: np.ndarray, memory: ActiveSet) -> None:
    """Write the minimiser z + δ to `point`."""
    factor, variables, moved, spilled = memory
    bounds = programme.bounds
    k = len(programme.z)
    n_moved = _begin(programme, point, variables, moved.rows)
    free = FreeSet(programme.summed, _NONE, 0)
    released = _NONE
    has_step = False

    for _ in range(_ROUNDS_PER_VARIABLE * k):
        if free.pivot == _NONE:
            free = _factorise(programme, point, variables.way_out, factor)
            n_moved = _list_once(moved.rows, n_moved, free.pivot)
        if not has_step:
            find_step(factor, free, variables.gradient)
        add_pivot_step(factor, free)
        advance = _advance(point, bounds, factor, free)

        if advance.blocked == _NONE:  # The free variables are at their optimum.
            if free.size + 1 == k or free.size == programme.most_free:
                return
            n_moved, rounding = _update_gradient(programme, point, variables, moved, n_moved)
            released = _best_to_release(variables, k, free.pivot, rounding, spilled)
            if released == _NONE:
                return
            variables.way_out[released] = _NEITHER
            n_moved = _list_once(moved.rows, n_moved, released)
            free = add_variable(factor, free, programme.H, released)
            has_step = False
            continue

        held = factor.variables[advance.blocked]
        point[held] = bounds.lower[held] if advance.falling else bounds.upper[held]
        variables.way_out[held] = _UP if advance.falling else _DOWN
        if held == released and advance.length == 0:  # Only rounding made it want to move.
            return
        if held == free.pivot:
            n_moved, rounding = _update_gradient(programme, point, variables, moved, n_moved)
            free = FreeSet(programme.summed, _NONE, 0)
            has_step = False
        else:
            free = remove_variable(factor, free, advance.blocked)
            has_step = True


@helper
def _minimise_each(
    batch: tuple[np.ndarray, ...], m: int, out: np.ndarray, first: int, last: int, padded: np.ndarray, memory: ActiveSet
) -> None:
    H, G, Z, bounds = batch
    for i in range(first, last):
        if i == first or len(H) > 1:
            copy_rows(padded, H[min(i, len(H) - 1)])
        own = bounds[min(i, len(bounds) - 1)]
        minimise(Programme(padded, G[i], Z[i], Bounds(own[0], own[1]), m, Z.shape[1]), out[i], memory)


@kernel
def minimise_rows(
    H: np.ndarray, G: np.ndarray, Z: np.ndarray, bounds: np.ndarray, m: int, out: np.ndarray, first: int, last: int
) -> None:
    """One programme to each row of G and Z (n, k). H (1 or n, k, k) and `bounds` (1 or n, 2, k) may be shared."""
    k = Z.shape[1]
    _minimise_each((H, G, Z, bounds), m, out, first, last, scratch(k, k, DOUBLE), make_active_set(k, k))
