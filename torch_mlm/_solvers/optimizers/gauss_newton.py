"""The solver for known spectra."""

from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.errors import InputError
from ..._model import MultilinearMixture
from ..._models import Physics
from ..gradients import parameter_vector, with_parameters
from ..pixels import solve_pixels
from ..problem import Problem
from .base import Solver

_PIXEL_TOL = 1e-12  # The optimizer's own tolerance is to end the run, and not the pixels'.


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
        pixels: ArrayLike,
        *,
        tol: float = 1e-8,
        negative_probability: bool = False,
        distributed: bool = False,
    ) -> None:
        super().__init__(model, pixels, distributed, tol=tol, negative_probability=negative_probability)

    def _step(self) -> Tensor:
        if not self.model.A.requires_grad:
            raise InputError("GaussNewton moves A and P together, but A is frozen. Unfreeze it, or use ProjectedBCD.")
        physics = moving_part(self.model)
        if self._option("negative_probability"):
            physics = physics.with_negative_probability()
        return self._ranks.add(fit_pixels(self.model, physics, self.pixels, steps=1, cold=False))


def moving_part(model: MultilinearMixture) -> Physics:
    """The mixing model without the unknowns that are frozen."""
    physics = model.physics
    for name, values in model.unknowns.items():
        if values.requires_grad:
            continue
        start = physics.unknowns[name].start
        if (values != start).any():
            label = "P" if name == "probability" else name
            raise InputError(f"This solver can hold {label} only at {start:g}. Unfreeze it, or use ProjectedBCD.")
        physics = physics.without(name)
    return physics


def fit_pixels(model: MultilinearMixture, physics: Physics, X: Tensor, steps: int, cold: bool) -> Tensor:
    """Move A and the unknowns of `physics` towards their optimum for the pixels X. Returns the squared error.

    They start from where they are, or with `cold` from the pixel solver's own start.
    """
    m = len(model.E)
    start = None
    if not cold:
        start = physics.join(model.A, model.unknowns).detach().reshape(len(X), len(physics.variables(m)))
    # The solver may work in float64 on a float32 mixture, and the mixing model's parameters must follow it.
    solved = with_parameters(physics, parameter_vector(physics))
    fit = solve_pixels(Problem(solved, X, model.E.detach()).lifted(), start, steps=steps, tol=_PIXEL_TOL)
    model.A.copy_(fit.z[:, :m].view_as(model.A))
    for name, values in physics.split(fit.z, m).items():
        block = model.unknowns[name]
        block.copy_(values.reshape(block.shape))
    return fit.loss.sum()
