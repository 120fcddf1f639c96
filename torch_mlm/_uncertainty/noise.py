"""A scene's noise, measured in the residuals of a sample's fit."""

from torch import Tensor

from .._models import Physics
from .._solve.noise import Noise, measure_noise
from .._solve.pixels import solve_pixels
from .._solve.problem import Fit, Problem

# The sample is cut to these limits, which bound the memory of its residuals and of its curvatures.
_MOST_PIXELS = 4000
_MOST_VALUES = 2_000_000
_MOST_CURVATURE_ENTRIES = 4_000_000
_FEWEST_PIXELS = 30  # From fewer, the bands' noise cannot be told apart.

# A rough fit will do, since its residuals hardly change in the last steps.
_STEPS = 20
_TOL = 1e-4
_EVEN = 1.3  # Where the bands' weights differ by less than this factor, a weighted fit would leave the same residuals.


def estimate_noise(X: Tensor, E: Tensor, model: Physics) -> Noise:
    """Where the bands' noise differs, the fit is repeated with weights, so that no noisy band spills into others."""
    m, bands = E.shape
    most = min(_MOST_PIXELS, _MOST_VALUES // bands, _MOST_CURVATURE_ENTRIES // m**2 + _FEWEST_PIXELS)
    problem = Problem(model, X[:: len(X) // most + 1].double(), E)
    fit = _fit_roughly(problem, None)
    noise = _noise_left_by(problem, fit)
    if noise.weights.max() < _EVEN * noise.weights.min():
        return noise
    weighted = problem._replace(weights=noise.weights)
    return _noise_left_by(weighted, _fit_roughly(weighted, fit.z))


def _fit_roughly(problem: Problem, start: Tensor | None) -> Fit:
    return solve_pixels(problem, start, steps=_STEPS, tol=_TOL, curvature=True)


def _noise_left_by(problem: Problem, fit: Fit) -> Noise:
    lower, upper = problem.model.bounds(problem.m)
    return measure_noise(problem, fit, (fit.z > lower) & (fit.z < upper))
