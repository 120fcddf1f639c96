"""The paper's sweep made general: any mixing model and any penalty, by projected gradient steps on one block at a time.

Each step is scaled as the paper's is, by a bound on the data's curvature at each pixel or band. A damping is added to
that bound, and raised until the objective falls as promised, so the objective never rises.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._common.errors import InputError
from ..._common.ranks import Ranks
from ..._model import MultilinearMixture, effective_probability, free_blocks, project_block, unknown_of
from ..._models.physics import Physics, Slopes
from ..drivers import Damping

Penalty = Callable[[MultilinearMixture], Tensor]

_FIRST_DAMPING = 0.01  # As a share of the mean curvature.
_LEAST_DAMPING = 1e-12  # For a block on which the data have no hold at all.
_TRIALS = 30  # By then the step has shrunk 10¹⁵ times, and the block stays where it was.


@dataclass
class BlockDescent:
    """Sweeps of `model` over the pixels X (n, bands). The first `held` endmembers stay as they are."""

    model: MultilinearMixture
    X: Tensor
    penalty: Penalty | None
    held: int
    ranks: Ranks

    def sweep(self, dampings: dict[str, float]) -> Tensor:
        """Step each free block, and return the objective as it was before. `dampings` carry over between sweeps."""
        before = self.ranks.add(self._objective())
        if not before.isfinite():
            raise InputError(
                f"The objective is {float(before)}. Check that the penalty is finite at the model's values."
            )
        objective = before
        for name in free_blocks(self.model):
            objective = self._step(name, objective, dampings)
        return before

    def _step(self, name: str, objective: Tensor, dampings: dict[str, float]) -> Tensor:
        """Move one block from where the objective has this value, and return its new value."""
        block = getattr(self.model, name)
        start = block.clone()
        gradient = self._gradient(name)
        bound = self._curvature(name)
        mean_curvature = float(self.ranks.add(bound.sum()) / self.ranks.add(bound.new_tensor(bound.numel())))
        damping = Damping(dampings.get(name, 0.0), rise=4, fall=2, trials=_TRIALS)
        damping.ease()  # From one sweep to the next, so that steps can grow again.
        for level in damping.levels(max(_FIRST_DAMPING * mean_curvature, _LEAST_DAMPING)):
            curvature = bound + level
            block.copy_(project_block(self.model, name, start - torch.where(curvature > 0, gradient / curvature, 0)))
            step = block - start
            trial = self.ranks.add(self._objective())
            promised = (step * (gradient + curvature / 2 * step)).sum()
            if name != "E":  # All ranks take the same step of E, but each takes its own of the other blocks.
                promised = self.ranks.add(promised)
            if trial <= objective + promised.clamp(max=0):
                dampings[name] = level
                return trial
        block.copy_(start)
        return objective

    def _objective(self) -> Tensor:
        """This rank's part of L, plus the penalty."""
        misfit = self._residual().square().sum()
        if self.penalty is None:
            return misfit
        penalty = self.penalty(self.model)
        if not isinstance(penalty, Tensor) or penalty.numel() != 1:
            raise InputError("The penalty must return one number as a tensor. Sum or average it.")
        return misfit + penalty.sum()

    def _residual(self) -> Tensor:
        model = self.model
        if model.physics.traits.is_papers:
            return self._papers_weights() * (self._abundances() @ model.E) - self.X
        return model.physics(model.E, model.A, **model.unknowns).view_as(self.X) - self.X

    def _gradient(self, name: str) -> Tensor:
        """Of half the objective."""
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self._objective() / 2, getattr(self.model, name))
        gradient = gradient.nan_to_num(0, 0, 0)
        if name == "E":
            gradient = self.ranks.add(gradient)
            gradient[: self.held] = 0
        return gradient

    def _curvature(self, name: str) -> Tensor:
        """A bound on that of half the squared residual, in a shape that broadcasts against the block.

        For E and A it is the Frobenius norm of each band's or pixel's Hessian, and for any other block the trace.
        """
        E = self.model.E
        image = self.model.P.shape
        slopes = self._slopes()
        if name == "E":
            A = self._abundances()
            pairs = (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)
            return self.ranks.add(pairs.T @ slopes.by_level.square()).norm(dim=0)
        if name == "A":
            pairs = (E.unsqueeze(1) * E).flatten(0, 1)
            return (slopes.by_level.square() @ pairs.T).norm(dim=1).view(*image, 1)
        # The slopes by the unknowns leave out the m abundances, with which the columns begin.
        columns = self.model.physics.columns(len(E))[unknown_of(name)]
        trace = slopes.by_unknowns[:, columns.start - len(E) : columns.stop - len(E)].square().sum((1, 2))
        is_one_to_a_pixel = getattr(self.model, name).shape == image
        return trace.view(image) if is_one_to_a_pixel else trace.view(*image, 1)

    def _slopes(self) -> Slopes:
        """The derivatives of the residual."""
        model = self.model
        if model.physics.traits.is_papers:
            by_probability = self._abundances() @ model.E * (1 - self.X)
            return Slopes(self.X, self._papers_weights(), by_probability.unsqueeze(1))
        z = model.physics.join(model.A, model.unknowns).view(len(self.X), -1)
        # A model's own formulas may be by its lifted spectra, so these come from autograd.
        return Physics.slopes(model.physics, model.E.detach(), z)

    def _abundances(self) -> Tensor:
        return self.model.A.view(len(self.X), -1)

    def _papers_weights(self) -> Tensor:
        """The w of the paper's residual w y − x."""
        return 1 - effective_probability(self.model).view(-1, 1) * (1 - self.X)
