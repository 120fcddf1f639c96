"""One pixel's constrained problem by scipy's SLSQP, with an analytic gradient: the reference for optima and speed."""

import numpy as np
from scipy.optimize import minimize


def solve(x, E, p_range=(0, 1 - 1e-9), ftol=1e-14):
    """Returns (a, p) and the squared error."""
    m = len(E)

    def objective(z):
        y, p = z[:m] @ E, z[m]
        inverse = 1 / (1 - p * y)
        residual = (1 - p) * y * inverse - x
        pull = 2 * residual * inverse**2
        return residual @ residual, np.append((1 - p) * E @ pull, pull @ (y * y - y))

    summed = np.append(np.ones(m), 0)
    found = minimize(
        objective,
        np.append(np.full(m, 1 / m), min(0.3, p_range[1])),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * m + [p_range],
        constraints={"type": "eq", "fun": lambda z: z @ summed - 1, "jac": lambda z: summed},
        options={"ftol": ftol, "maxiter": 500},
    )
    return found.x, found.fun


def solve_any(x, mix, m, bounds=(), start=(), ftol=1e-14):
    """The same for any `mix(a, unknowns)` in numpy, with scipy's own numerical gradient."""
    summed = np.append(np.ones(m), np.zeros(len(start)))
    found = minimize(
        lambda z: np.square(mix(z[:m], z[m:]) - x).sum(),
        np.append(np.full(m, 1 / m), start),
        method="SLSQP",
        bounds=[(0, 1)] * m + list(bounds),
        constraints={"type": "eq", "fun": lambda z: z @ summed - 1, "jac": lambda z: summed},
        options={"ftol": ftol, "maxiter": 500},
    )
    return found.x, found.fun
