"""The paper's sweep made general: any mixing model and any penalty, by projected gradient steps on one block at a time.

Each step is scaled as the paper's is, by a bound on the data's curvature at each pixel or band. A damping is added to
that bound, and raised until the objective falls as promised, so it never rises.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._model import MultilinearMixture
from .._models import Physics
from .._models.physics import Slopes
from .._ranks import Ranks

Penalty = Callable[[MultilinearMixture], Tensor]
_TRIALS = 30


def _residual(model: MultilinearMixture, X: Tensor) -> Tensor:
    if model.mixing.traits.is_papers:
        return (1 - model.P.view(-1, 1) * (1 - X)) * (model.A.view(len(X), -1) @ model.E) - X
    return model.mixing(model.E, model.A, **model.unknowns).view_as(X) - X


def _curvature(model: MultilinearMixture, X: Tensor, name: str, ranks: Ranks) -> Tensor:
    """Of half the squared residual, in a shape that broadcasts against the block."""
    E, mixing, A = model.E, model.mixing, model.A.view(len(X), -1)
    if mixing.traits.is_papers:
        slopes = Slopes(X, 1 - model.P.view(-1, 1) * (1 - X), (A @ E * (1 - X)).unsqueeze(1))
    else:
        slopes = Physics.slopes(mixing, E.data, mixing.join(model.A, model.unknowns).view(len(X), -1))
    squares = slopes.by_level.square()
    if name == "E":
        return ranks.add((A.unsqueeze(2) * A.unsqueeze(1)).flatten(1).T @ squares).norm(dim=0)
    if name == "A":
        return (squares @ (E.unsqueeze(1) * E).flatten(0, 1).T).norm(dim=1).view(*model.P.shape, 1)
    block, (key,) = getattr(model, name), (k for k, v in model.unknowns.items() if v is getattr(model, name))
    at = mixing.columns(len(E))[key]
    rows = slopes.by_unknowns[:, at.start - len(E) : at.stop - len(E)]
    return rows.square().sum((1, 2)).view(*model.P.shape, *[1] * (block.dim() - model.P.dim()))


def sweep(
    model: MultilinearMixture, X: Tensor, penalty: Penalty | None, held: int, dampings: dict[str, float], ranks: Ranks
) -> Tensor:
    """Returns the objective as it was before. `dampings` carry over from sweep to sweep."""

    def objective() -> Tensor:
        value = _residual(model, X).square().sum()
        if penalty is None:
            return value
        added = penalty(model)
        if not isinstance(added, Tensor) or added.numel() != 1:
            raise ValueError("The penalty must return one number as a tensor. Sum or average it.")
        return value + added.sum()

    first = value = ranks.add(objective())
    if not value.isfinite():
        raise ValueError(f"The objective is {float(value)}. Check that the penalty is finite at the model's values.")
    for name in (*model._maps, "E"):
        if not (block := getattr(model, name)).requires_grad:
            continue
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(objective() / 2, block)
        gradient, shared = gradient.nan_to_num(0, 0, 0), name == "E"
        if shared:
            ranks.add(gradient)[:held] = 0
        bound, before, damping = _curvature(model, X, name, ranks), block.clone(), dampings.get(name, 0.0) / 2
        typical = float(ranks.add(bound.sum()) / ranks.add(bound.new_tensor(bound.numel())))
        for _ in range(_TRIALS):
            metric = bound + damping
            block.copy_(model._project(name, before - torch.where(metric > 0, gradient / metric, 0)))
            promised = ((block - before) * (gradient + metric / 2 * (block - before))).sum()
            trial = ranks.add(objective())
            if trial <= value + (promised if shared else ranks.add(promised)).clamp(max=0):
                value, dampings[name] = trial, damping
                break
            damping = max(4 * damping, 0.01 * typical, 1e-12)
        else:
            block.copy_(before)
    return first
