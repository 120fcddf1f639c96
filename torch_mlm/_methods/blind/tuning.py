"""From what a material looks like to what it returns in one bounce.

An average of pixels has bounced already, and is a little mixed. The multilinear model wants an albedo, which is
brighter and flatter. So each spectrum may shed some scattering and some of the others, as far as the model's fit gains.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._common.band_noise import QUIETEST
from ..._common.geometry import unit_length
from ..._solvers.misfit import Misfit
from .base import SearchTask

_PIXELS = 1000
_TRIALS = 15
_LEAST_FALL = 0.06  # Of the misfit. Variation within the materials allows a smaller one.

# Of a radian. Where materials vary the fit alone would chase that, so a small gain turns nothing.
_PRICE_OF_TURNING = 5.0
_PRICE_OF_BRIGHTENING = 0.5  # Of a squared log ratio of norms.
_PRICE_OF_SIZE = 0.1  # Of the mean log of the simplex's sides, since a larger simplex always fits better.

_BLEND_UNIT = 0.1  # The two kinds of unknown are scaled so that a step of 1 in either is moderate.
_ODDS_UNIT = 0.3
_MOST_UNITS = 10.0
_SMOOTHING = 0.003  # In radians. It rounds off the price of turning, which has a kink at zero.


def tune(X: Tensor, start: Tensor, task: SearchTask) -> Tensor:
    """It minimises the logarithm of the misfit, plus three prices."""
    if task.m == 1 or task.held == task.m:
        return start
    misfit = Misfit(X[:_PIXELS], task.model, beyond_noise=False, rough=True)

    @torch.enable_grad()
    def cost_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        unknowns = torch.tensor(flat, requires_grad=True)
        E = _moved(start, unknowns, task)
        cost = misfit(E).log() + _prices(E, start)
        (gradient,) = torch.autograd.grad(cost, unknowns)
        return cost.item(), gradient.nan_to_num(0, 0, 0).numpy()

    unmoved = np.zeros(task.m * (task.m + 1))
    bounds = [(-_MOST_UNITS, _MOST_UNITS)] * len(unmoved)
    best = scipy.optimize.minimize(
        cost_and_gradient, unmoved, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": _TRIALS}
    )
    tuned = _moved(start, torch.from_numpy(best.x), task)
    return tuned if misfit(tuned) < (1 - _LEAST_FALL) * misfit(start) else start


def _prices(E: Tensor, start: Tensor) -> Tensor:
    turned = ((unit_length(E) - unit_length(start)).square().sum(1) + _SMOOTHING**2).sqrt().mean()
    brightened = ((E.norm(dim=1) + QUIETEST) / (start.norm(dim=1) + QUIETEST)).log().square().mean()
    size = (torch.linalg.svdvals(E - E.mean(0))[:-1] + QUIETEST).log().mean()
    return _PRICE_OF_TURNING * turned + _PRICE_OF_BRIGHTENING * brightened + _PRICE_OF_SIZE * size


def _moved(start: Tensor, unknowns: Tensor, task: SearchTask) -> Tensor:
    """Add some of each spectrum to each, and then multiply each one's odds, as undoing a P does."""
    blend, log_odds = unknowns.view(task.m, task.m + 1).tensor_split([task.m], 1)
    E = (start + _BLEND_UNIT * blend @ start).clamp(0, 1)
    gain = (_ODDS_UNIT * log_odds).exp()
    return task.with_held(gain * E / (1 - E + gain * E))
