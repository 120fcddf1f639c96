"""The solver for known spectra."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.pixels import Problem, make_bounds, solve_pixels
from .._model import MultilinearMixture
from .solver import Solver


def fit_pixels(model: MultilinearMixture, X: Tensor, steps: int, cold: bool, negative: bool = False) -> Tensor:
    """Move the model's A and P towards their optimum, from where they are unless `cold`. Returns the squared error."""
    m = len(model.E)
    start = None if cold else torch.cat([model.A.view(-1, m), model.P.view(-1, 1)], 1)
    bounds = make_bounds(m, linear=is_linear(model), negative=negative)
    fit = solve_pixels(Problem(X, model.E), bounds, start, steps=steps)
    model.A.copy_(fit.z[:, :m].view_as(model.A))
    model.P.copy_(fit.z[:, m].view_as(model.P))
    return fit.loss.sum()


def is_linear(model: MultilinearMixture) -> bool:
    if not model.P.requires_grad and model.P.any():
        raise ValueError("This solver can hold P only at zero. Unfreeze it, zero it, or use ProjectedBCD.")
    return not model.P.requires_grad


class GaussNewton(Solver):
    """Fits A and P to the model's E, which stays as it is. A step returns the squared reconstruction error after it.

    Each pixel takes one constrained Gauss–Newton step; about six reach the optimum. `negative_probability` allows
    P < 0. The other arguments are those of `ProjectedBCD`.

    >>> from torch_mlm import MultilinearMixture, make_scene, score
    >>> scene = make_scene(3, (50,), snr=None)
    >>> model = MultilinearMixture(scene.endmembers, torch.full((50, 3), 1 / 3))
    >>> optimizer = GaussNewton(model, scene.cube)
    >>> while not optimizer.status():
    ...     loss = optimizer.step()
    >>> score(model, scene)["nmse_abundances"] < -100
    True
    """

    stage = "pixels"

    def __init__(
        self,
        model: MultilinearMixture,
        pixels: Any,
        *,
        tol: float = 1e-8,
        negative_probability: bool = False,
        distributed: bool = False,
    ) -> None:
        super().__init__(model, pixels, distributed, tol=tol, negative_probability=negative_probability)

    def _step(self) -> Tensor:
        if not self.model.A.requires_grad:
            raise ValueError("GaussNewton moves A and P together, but A is frozen. Unfreeze it, or use ProjectedBCD.")
        return self._ranks.add(fit_pixels(self.model, self.pixels, 1, False, self._option("negative_probability")))
