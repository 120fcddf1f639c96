"""Any torch optimizer, within the model's constraints."""

from typing import Any, TypeVar

import torch
from torch import nn

from .._common.errors import InputError
from .._model import MultilinearMixture
from .._models.projections import along_simplex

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
        raise InputError("Nothing to project. After the optimizer, pass the module that holds the mixture or decoder.")
    mixtures = [part for part in constrained if isinstance(part, MultilinearMixture)]

    @torch.no_grad()
    def correct_gradients() -> None:
        for mixture in mixtures:
            if mixture.A.grad is not None:
                mixture.A.grad.copy_(along_simplex(mixture.A.grad, mixture.A))

    def before_step(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """A closure makes the gradients anew inside the step, so it is replaced by one that also corrects them."""
        correct_gradients()
        closure = args[1] if len(args) > 1 else kwargs.get("closure")  # args[0] is the optimizer.
        if closure is None:
            return None

        def corrected_closure() -> Any:
            loss = closure()
            correct_gradients()
            return loss

        return args[:1], kwargs | {"closure": corrected_closure}

    def after_step(*_: Any) -> None:
        for part in constrained:
            part.project_()

    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)
    return optimizer
