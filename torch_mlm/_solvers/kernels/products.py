"""Small matrix products. Each works on several rows at once, so that what it has loaded serves them all.

The inner loops are plain enough for the compiler to turn into vector instructions.
"""

import numpy as np

from .compile import helper


@helper
def add_rows(out: np.ndarray, weights: np.ndarray, M: np.ndarray, rows: np.ndarray, count: int, length: int) -> None:
    """Add `weights[c] * M[rows[c]]` to `out`, for each c below `count`."""
    last = count - 1
    for c in range(0, count, 4):
        r0, r1, r2, r3 = rows[c], rows[min(c + 1, last)], rows[min(c + 2, last)], rows[min(c + 3, last)]
        w0 = weights[c]
        w1 = weights[c + 1] if c + 1 < count else 0.0
        w2 = weights[c + 2] if c + 2 < count else 0.0
        w3 = weights[c + 3] if c + 3 < count else 0.0
        for j in range(length):
            out[j] += w0 * M[r0, j] + w1 * M[r1, j] + w2 * M[r2, j] + w3 * M[r3, j]


@helper
def dots(out: np.ndarray, M: np.ndarray, count: int, vector: np.ndarray, length: int) -> None:
    """Set `out[r]` to `M[r] @ vector`, for each r below `count`."""
    last = count - 1
    for r0 in range(0, count, 4):
        r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
        s0 = s1 = s2 = s3 = 0.0
        for j in range(length):
            s0 += M[r0, j] * vector[j]
            s1 += M[r1, j] * vector[j]
            s2 += M[r2, j] * vector[j]
            s3 += M[r3, j] * vector[j]
        out[r0], out[r1], out[r2], out[r3] = s0, s1, s2, s3


@helper
def gram(out: np.ndarray, M: np.ndarray, count: int) -> None:
    """Set `out` to the products of M's first `count` rows with each other. Both have two rows to spare."""
    for u in range(0, count, 3):
        for v in range(0, u + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for j in range(M.shape[1]):
                a0, a1, a2 = M[u, j], M[u + 1, j], M[u + 2, j]
                b0, b1, b2 = M[v, j], M[v + 1, j], M[v + 2, j]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            out[u, v], out[u, v + 1], out[u, v + 2] = s00, s01, s02
            out[u + 1, v], out[u + 1, v + 1], out[u + 1, v + 2] = s10, s11, s12
            out[u + 2, v], out[u + 2, v + 1], out[u + 2, v + 2] = s20, s21, s22
    for u in range(count):
        for v in range(u):
            out[v, u] = out[u, v]
