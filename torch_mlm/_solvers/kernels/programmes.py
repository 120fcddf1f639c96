"""One small quadratic programme at a time, by the active-set method: the twin of `_solvers/programmes.py`.

It keeps a basis of the moves that the free variables allow, orthonormal under H, and mends it as they come and go
(Goldfarb and Idnani, 1983). Newton's step is then two products with that basis.
"""

from typing import NamedTuple

import numpy as np

from .compile import helper
from .products import add_rows, dots

_RIDGE = 1e-13  # As a share of the curvature. It keeps twin spectra solvable, and is on the step, so no optimum moves.
_TINY = 1e-150  # It does the same where H is all zeros.
_ROUNDING = 1e-15  # A slope below this share of the curvature means nothing.
_ROUNDS_PER_VARIABLE = 4  # A programme that needs more is cycling on rounding errors.


class Programme(NamedTuple):
    """Minimise ½ δᵀ H δ + g · δ, with z + δ between its bounds. The answer replaces z, and its gradient g."""

    H: np.ndarray
    g: np.ndarray
    z: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    summed: np.ndarray  # 1 for each of the variables that keep their sum, and 0 for the rest


class ActiveSet(NamedTuple):
    basis: np.ndarray  # A row to each move, and a column to each free variable, of which there is one more.
    members: np.ndarray  # The variable that each column stands for.
    step: np.ndarray  # Newton's, by column
    moved: np.ndarray  # by column, since the gradient was last brought up to date
    by_member: np.ndarray  # Room for a vector by column,
    by_move: np.ndarray  # and for one by row.
    numbers: np.ndarray  # 0, 1, 2, ...
    side: np.ndarray  # By variable: −1 if it may leave its lower bound, 1 if its upper, and otherwise 0.


def make_active_set(variables: int, most_free: int) -> ActiveSet:
    return ActiveSet(
        basis=np.zeros((most_free, most_free)),
        members=np.zeros(most_free, np.int64),
        step=np.zeros(most_free),
        moved=np.zeros(most_free),
        by_member=np.zeros(most_free),
        by_move=np.zeros(most_free),
        numbers=np.arange(variables),
        side=np.zeros(variables),
    )


@helper
def _combine(out: np.ndarray, work: ActiveSet, moves: int) -> None:
    """The sum of the moves, each times its entry of `by_move`."""
    for c in range(moves + 1):
        out[c] = 0.0
    add_rows(out, work.by_move, work.basis, work.numbers, moves, moves + 1)


@helper
def _anchor(members: np.ndarray, summed: np.ndarray) -> int:
    """The column of a free variable that can make up for a change of the sum."""
    column = 0
    while summed[members[column]] == 0:
        column += 1
    return column


@helper
def _free(H: np.ndarray, summed: np.ndarray, work: ActiveSet, moves: int, u: int) -> None:
    """The new move raises u at the anchor's cost, less whatever of that the other moves can undo."""
    basis, members, _, _, by_member, by_move, _, side = work
    anchor_column = _anchor(members, summed)
    anchor = members[anchor_column]
    cost = summed[u]
    for c in range(moves + 1):
        by_member[c] = H[u, members[c]] - cost * H[anchor, members[c]]
    dots(by_move, basis, moves, by_member, moves + 1)
    _combine(by_member, work, moves)

    curvature = H[u, u] + cost * (H[anchor, anchor] - 2 * H[u, anchor])
    for r in range(moves):
        curvature -= by_move[r] ** 2
        basis[r, moves + 1] = 0.0
    scale = 1 / np.sqrt(max(curvature, 0.0) + _RIDGE * (H[u, u] + cost * H[anchor, anchor]) + _TINY)
    for c in range(moves + 1):
        basis[moves, c] = -scale * by_member[c]
    basis[moves, anchor_column] -= scale * cost
    basis[moves, moves + 1] = scale
    members[moves + 1] = u
    side[u] = 0.0


@helper
def _fix(work: ActiveSet, moves: int, column: int) -> None:
    """A reflection gathers the column in the last move, which is dropped. The column trades places with the last."""
    basis, members, step, moved, by_member, by_move, _, _ = work
    last = moves - 1
    square = 0.0
    for r in range(moves):
        by_move[r] = basis[r, column]
        square += by_move[r] ** 2
    _combine(by_member, work, moves)

    norm = np.copysign(np.sqrt(square), by_move[last])
    correction = step[column] / square
    scale = 1 / (square + norm * by_move[last])
    for c in range(moves + 1):
        step[c] -= correction * by_member[c]
        by_member[c] = scale * (by_member[c] + norm * basis[last, c])
    for r in range(last):
        factor = by_move[r]
        for c in range(moves + 1):
            basis[r, c] -= factor * by_member[c]
        basis[r, column] = basis[r, moves]
    step[column] = step[moves]
    members[column], members[moves] = members[moves], members[column]
    moved[column], moved[moves] = moved[moves], moved[column]


@helper
def begin(programme: Programme, k: int, work: ActiveSet) -> int:
    """Free those of the k variables that are off their bounds. Returns the number of moves."""
    H, _, z, lower, upper, summed = programme
    largest = -1
    for u in range(k):
        work.side[u] = (z[u] > lower[u]) - 1.0 * (z[u] < upper[u])
        if summed[u] > 0 and (largest < 0 or z[u] > z[largest]):
            largest = u
    work.members[0] = largest
    work.side[largest] = 0.0
    moves = 0
    for u in range(k):
        if u != largest and lower[u] < z[u] < upper[u]:
            _free(H, summed, work, moves, u)
            moves += 1
    return moves


@helper
def _advance(programme: Programme, work: ActiveSet, moves: int) -> int:
    """Take the step. Each variable that blocks it is fixed, and the rest go on. Returns the number of moves left."""
    _, _, z, lower, upper, _ = programme
    _, members, step, moved, _, _, _, side = work
    while True:
        length = 1.0
        blocker = -1
        for c in range(moves + 1):
            u = members[c]
            room = z[u] - lower[u] if step[c] < 0 else upper[u] - z[u]
            if room < length * abs(step[c]):
                length = max(room, 0.0) / abs(step[c])
                blocker = c
        is_falling = step[max(blocker, 0)] < 0
        for c in range(moves + 1):
            z[members[c]] += length * step[c]
            moved[c] += length * step[c]
            step[c] *= 1 - length
        if blocker < 0 or moves == 0:
            return moves
        u = members[blocker]
        z[u] = lower[u] if is_falling else upper[u]
        side[u] = -1.0 if is_falling else 1.0
        _fix(work, moves, blocker)
        moves -= 1


@helper
def minimise_one(programme: Programme, k: int, work: ActiveSet, moves: int, most_free: int) -> int:
    """Go on from `begin`, or from an earlier answer with the same H. Returns the number of moves."""
    H, g, _, _, _, summed = programme
    basis, members, step, moved, by_member, by_move, _, side = work
    level = g[members[_anchor(members, summed)]]
    for c in range(moves + 1):
        by_member[c] = level * summed[members[c]] - g[members[c]]
    dots(by_move, basis, moves, by_member, moves + 1)
    _combine(step, work, moves)

    for _ in range(_ROUNDS_PER_VARIABLE * k):
        columns = moves + 1
        for c in range(columns):
            moved[c] = 0.0
        moves = _advance(programme, work, moves)
        add_rows(g, moved, H, members, columns, k)

        level = g[members[_anchor(members, summed)]]
        hardest = 0.0
        freed = -1
        for u in range(k):
            pull = side[u] * (g[u] - level * summed[u])
            if pull > hardest:
                hardest = pull
                freed = u
        if freed < 0 or hardest < _ROUNDING * H[freed, freed] or moves + 1 >= most_free:
            break
        _free(H, summed, work, moves, freed)
        moves += 1
        amount = (level * summed[freed] - g[freed]) * basis[moves - 1, moves]
        for c in range(moves + 1):
            step[c] = amount * basis[moves - 1, c]
    return moves
