"""How the pixels' own unknowns answer a move of the endmembers: the costly half of the hull's Schur complement.

A move of E changes each pixel's blend y. The pixel's unknowns follow, to take back what they can of that change, and so
lessen the gradient by E. Here s = ∂x/∂y, with an entry to each band.
"""

import numpy as np

from .compile import helper, kernel


@helper
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    value = 0.0
    for j in range(len(left)):
        value += left[j] * right[j]
    return value


@helper
def _add_multiple(out: np.ndarray, factor: float, row: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] += factor * row[j]


@helper
def _blend(out: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """out = Σ_u weights[u] rows[u], over all the rows."""
    for j in range(len(out)):
        out[j] = 0.0
    for u in range(len(rows)):
        _add_multiple(out, weights[u], rows[u])


@helper
def _multiply(out: np.ndarray, factors: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] *= factors[j]


@helper
def _add_answers(
    move: np.ndarray, terms: tuple[np.ndarray, ...], out: np.ndarray, memory: tuple[np.ndarray, ...]
) -> None:
    E, A, W, V, covariance = terms
    change, gradient, follow = memory
    m = len(E)
    k = len(gradient)
    for i in range(len(A)):
        # The gradient by the pixel's unknowns that the move causes.
        _blend(change, A[i], move)
        for u in range(m, k):
            gradient[u] = _dot(V[i, u - m], change)
        _multiply(change, W[i])
        for u in range(m):
            gradient[u] = _dot(E[u], change)

        # Newton's step of those unknowns.
        for u in range(k):
            follow[u] = -_dot(covariance[i, u], gradient)

        # What that step does to the gradient by y, and so to that by E.
        _blend(change, follow, E)
        _multiply(change, W[i])
        for u in range(m, k):
            _add_multiple(change, follow[u], V[i, u - m])
        for u in range(len(move)):
            _add_multiple(out[u], A[i, u], change)


@kernel
def add_answer(
    move: np.ndarray,
    E: np.ndarray,
    A: np.ndarray,
    W: np.ndarray,
    V: np.ndarray,
    covariance: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` the change of the gradient by the moving spectra that the pixels' answer to `move` causes.

    `move` and `out` are (moving, bands), and A (n, moving). W (n, bands) is s². V (n, q, bands) is s times the
    derivative by each of the model's q unknowns. `covariance` (n, k, k) is the inverse of each pixel's curvature.
    """
    k = covariance.shape[1]
    memory = np.zeros(E.shape[1]), np.zeros(k), np.zeros(k)
    _add_answers(move, (E, A, W, V, covariance), out, memory)
