"""The learnable parameters of a user's mixing model as one vector, which an operator can take and differentiate by."""

from functools import partial

import torch
from torch import Tensor

from .._models.physics import Physics, Traits


def parameter_vector(model: Physics) -> Tensor | None:
    """All of the model's parameters end to end, or None if it has none. Gradients flow back to them."""
    parts = [parameter.flatten() for parameter in model.parameters()]
    return torch.cat(parts) if parts else None


def with_parameters(model: Physics, vector: Tensor | None) -> Physics:
    """The model with the values of a `parameter_vector` in place of its own."""
    return model if vector is None else _Substituted(model, vector)


class _Substituted(Physics):
    traits = Traits(built_in=False)

    def __init__(self, inner: Physics, vector: Tensor) -> None:
        self.call_inner = partial(torch.func.functional_call, inner)
        self.name = inner.name
        self.unknowns = inner.unknowns
        self.shapes = {name: parameter.shape for name, parameter in inner.named_parameters()}
        self.vector = vector

    def forward(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        # The solver picks the precision, and a part such as `nn.Linear` refuses any but that of its parameters.
        parts = self.vector.to(A).split([shape.numel() for shape in self.shapes.values()])
        parameters = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return self.call_inner(parameters, (E, A), unknowns)
