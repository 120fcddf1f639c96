"""An archetype's update: the weighted average of the pixels that is nearest to a target, at a price for its weights.

Minimise ½ ‖b U − target‖² + price · KL(b ‖ softmax(prior)) over weights b that sum to one. At the optimum,
b = softmax(prior + U d) for a dual variable d with one entry to each column of U. So Newton's method works on the few
entries of d, and minimises ½ price ‖d‖² − d · target + log Σ exp(prior + U d).
"""

import torch
from torch import Tensor

_STEPS = 20
_SETTLED = 1e-6  # In nats: a step that promises less is not taken.
_TRIALS = 30  # Of a step's length.
_SHORTENING = 3.0  # The factor from one trial to the next.
_NEGLIGIBLE = 30.0  # A weight this many powers of e below the largest is zero.


def nearest_average(U: Tensor, prior: Tensor, target: Tensor, price: float, dual: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal dual, from this one as a start, and the average b U. U is (n, k)."""
    ridge = price * torch.eye(len(dual), dtype=U.dtype)

    def objective(dual: Tensor) -> tuple[float, Tensor]:
        """And the logarithms of the weights."""
        logits = torch.addmv(prior, U, dual)
        log_weights = logits.log_softmax(0)
        return float(dual @ (0.5 * price * dual - target) + logits[0] - log_weights[0]), log_weights

    value, log_weights = objective(dual)
    for _ in range(_STEPS):
        counted = (log_weights > -_NEGLIGIBLE).nonzero()[:, 0]
        points, weights = U.index_select(0, counted), log_weights.index_select(0, counted).exp_()
        average = weights @ points
        spread = points.sub_(average).mul_(weights.sqrt_().unsqueeze(1))
        gradient = average + price * dual - target
        step = torch.linalg.solve_ex(torch.addmm(ridge, spread.T, spread), -gradient).result
        if not -float(gradient @ step) > _SETTLED:
            break
        for _ in range(_TRIALS):
            trial = dual + step
            trial_value, log_weights = objective(trial)
            if trial_value < value:
                break
            step /= _SHORTENING
        dual, value = trial, trial_value
    return dual, average
