"""Any torch optimizer, within the model's constraints."""

from typing import Any, TypeVar

import torch
from torch import nn

from .._model import MultilinearMixture

Optimizer = TypeVar("Optimizer", bound=torch.optim.Optimizer)


def projected(optimizer: Optimizer, *modules: nn.Module) -> Optimizer:
    """Make `optimizer` keep every `MultilinearMixture` and `MultilinearDecoder` in `modules` within its constraints.

    It is changed in place and returned, so schedulers, `state_dict` and Lightning treat it as before. A module of your
    own takes part by having a method `project_()`.

    >>> model = MultilinearMixture(torch.rand(3, 10), torch.full((5, 3), 1 / 3))
    >>> optimizer = projected(torch.optim.Adam(model.parameters(), lr=0.5), model)
    >>> model().sum().backward()
    >>> optimizer.step()
    >>> bool(model.E.min() >= 0)
    True
    """
    constrained: list[Any] = [part for module in modules for part in module.modules() if hasattr(part, "project_")]
    if not constrained:
        raise ValueError("Nothing to project. After the optimizer, pass the module that holds the mixture or decoder.")

    @torch.no_grad()
    def along_simplex() -> None:
        # Adam scales each coordinate alone. The part of a gradient that only presses on the sum to one would then
        # drown the rest, and the projection would undo the whole step.
        for A in (part.A for part in constrained if isinstance(part, MultilinearMixture)):
            if A.grad is not None:
                A.grad -= (A * A.grad).sum(-1, keepdim=True)

    def before(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")

        def evaluate() -> Any:
            loss = closure()  # type: ignore[misc]
            along_simplex()
            return loss

        along_simplex()
        return None if closure is None else (args[:1], kwargs | {"closure": evaluate})

    def after(*_: Any) -> None:
        for part in constrained:
            part.project_()

    optimizer.register_step_pre_hook(before)
    optimizer.register_step_post_hook(after)
    return optimizer
