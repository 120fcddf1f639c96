"""The paper's sweep in plain float64 numpy, built on matrix products: the reference for results and for speed."""

import numpy as np


def project_simplex(V):
    ordered = -np.sort(-V, axis=1)
    levels = (ordered.cumsum(1) - 1) / np.arange(1, V.shape[1] + 1)
    last = (ordered > levels).sum(1) - 1
    return np.maximum(V - levels[np.arange(len(V)), last, None], 0)


def sweep(X, E, A, P, linear=False, fixed=False):
    """Returns the new E, A and P, and L before the sweep."""
    first, second = np.triu_indices(len(E))
    repeats = np.where(first == second, 1.0, 2.0)
    W = 1 - P[:, None] * (1 - X)
    R = W * (A @ E) - X
    loss = np.vdot(R, R)
    norms = np.sqrt((W**2 @ (E[first] * E[second]).T) ** 2 @ repeats)
    A = project_simplex(A - (W * R) @ E.T / norms[:, None])
    Y = A @ E
    if not linear:
        V = Y * (1 - X)
        P = np.clip(np.einsum("ij,ij->i", V, Y - X) / np.einsum("ij,ij->i", V, V), 0, 1)
    if not fixed:
        W = 1 - P[:, None] * (1 - X)
        norms = np.sqrt(repeats @ ((A[:, first] * A[:, second]).T @ W**2) ** 2)
        E = np.clip(E - A.T @ (W * (W * Y - X)) / norms, 0, 1)
    return E, A, P, loss
