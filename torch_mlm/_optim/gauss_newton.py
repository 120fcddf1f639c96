"""The solver for known spectra."""

from typing import Any

from torch import Tensor

from .._model import MultilinearMixture
from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .solver import Solver


def moving_part(model: MultilinearMixture) -> Physics:
    """The mixing model without the unknowns that are frozen."""
    mixing = model.mixing
    for name, values in model.unknowns.items():
        if not values.requires_grad:
            if (values != (start := mixing.unknowns[name].start)).any():
                label = "P" if name == "probability" else name
                raise ValueError(f"This solver can hold {label} only at {start:g}. Unfreeze it, or use ProjectedBCD.")
            mixing = mixing.without(name)
    return mixing


def fit_pixels(model: MultilinearMixture, mixing: Physics, X: Tensor, steps: int, cold: bool) -> Tensor:
    """Move the pixels' unknowns towards their optimum, from where they are unless `cold`. Returns the squared error."""
    m, own = len(model.E), {name: model.unknowns[name].data for name in mixing.unknowns}
    start = None if cold else mixing.join(model.A.data, own).reshape(len(X), -1 if len(X) else len(mixing.variables(m)))
    fit = solve_pixels(Problem(mixing, X, model.E.data).lifted(), start, steps=steps)
    model.A.copy_(fit.z[:, :m].view_as(model.A))
    for name, values in mixing.split(fit.z, m).items():
        model.unknowns[name].copy_(values.reshape(own[name].shape))
    return fit.loss.sum()


class GaussNewton(Solver):
    """Fits A and the mixing model's unknowns to E, which stays as it is. A step returns the squared error after it.

    Each pixel takes one constrained Gauss–Newton step; about six reach the optimum. `negative_probability` allows
    P < 0. The other arguments are those of `ProjectedBCD`.

    >>> import torch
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
        mixing = moving_part(self.model)
        mixing = mixing.with_negative_probability() if self._option("negative_probability") else mixing
        return self._ranks.add(fit_pixels(self.model, mixing, self.pixels, 1, False))
