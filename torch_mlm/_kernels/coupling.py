"""How the pixels' own unknowns answer a move of the endmembers: the costly half of the hull's Schur complement."""

import numpy as np

from .compile import kernel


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
    """`move` and `out` are (moving, bands), and A (n, moving). With s = ∂x/∂y, W (n, bands) is s², and V (n, q, bands)
    is s times the derivative by each of the model's unknowns."""
    (m, bands), q = E.shape, V.shape[1]
    change, weighed, pull = np.zeros(bands), np.zeros(bands), np.zeros(m + q)
    for i in range(len(A)):
        change[:] = 0.0
        for k in range(len(move)):
            for j in range(bands):
                change[j] += A[i, k] * move[k, j]
        for j in range(bands):
            weighed[j] = W[i, j] * change[j]
        for u in range(m + q):
            left, right, value = E[u] if u < m else V[i, u - m], weighed if u < m else change, 0.0
            for j in range(bands):
                value += left[j] * right[j]
            pull[u] = value
        change[:] = 0.0
        for u in range(m + q):
            follow, row = 0.0, E[u] if u < m else V[i, u - m]
            for v in range(m + q):
                follow -= covariance[i, u, v] * pull[v]
            for j in range(bands):
                change[j] += follow * row[j]
            for j in range(bands if u == m - 1 else 0):
                change[j] *= W[i, j]
        for k in range(len(move)):
            for j in range(bands):
                out[k, j] += A[i, k] * change[j]
