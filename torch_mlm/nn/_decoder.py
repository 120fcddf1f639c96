"""The model as a network's last layer, and any torch optimizer within the model's constraints."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._common.errors import InputError
from .._common.tensors import Values, as_tensor, at_least_single, clamp_parameter_, clamp_through, no_autocast
from .._model import MultilinearMixture
from .._models import MULTILINEAR, MixingModel, Physics, make_model
from .._models.checks import check_output
from .._models.holder import ModelHolder
from .._models.multilinear import bounce, check_shapes
from .._models.physics import blend
from .._models.projections import along_simplex
from ._axes import Unknowns, align_endmembers, channels_last

# The least denominator 1 − p y in float16. Gradients grow as its inverse, and float16 ends at 65,504.
_HALF_FLOOR = 1e-2
_LEEWAY = 0.5  # A start may lie so far outside [0, 1] from noise. Any further, it is on another scale.

Optimizer = TypeVar("Optimizer", bound=torch.optim.Optimizer)


class MultilinearDecoder(ModelHolder):
    """Abundances (..., m) and probability (...) to spectra (..., bands), with learnable endmembers.

    Args:
        endmembers: the start, (..., m, bands). `decoder.endmembers` stays in [0, 1] under any optimizer.
        dim: the axis of the abundances, and of the bands in the output. The probability has no such axis.
        model, hapke, illumination: the physics, as for `unmix`.

    >>> decoder = MultilinearDecoder(torch.rand(3, 50), dim=1)
    >>> decoder(torch.full((2, 3, 8, 8), 1 / 3), torch.zeros(2, 8, 8)).shape
    torch.Size([2, 50, 8, 8])
    """

    def __init__(
        self,
        endmembers: Values,
        dim: int = -1,
        *,
        model: str | MixingModel = "multilinear",
        hapke: tuple[float, float] | None = None,
        illumination: bool = False,
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(clamp_through(_checked_start(endmembers)))
        self.dim = dim
        self._hold(make_model(model, hapke=hapke, illumination=illumination))
        first_set = self.weight.reshape(-1, *self.weight.shape[-2:])[0]
        check_output(self.physics, first_set)

    def _hold(self, physics: Physics) -> None:
        super()._hold(physics)
        self._is_multilinear = physics.traits == MULTILINEAR.traits

    @property
    def endmembers(self) -> Tensor:
        return clamp_through(self.weight)

    def project_(self) -> None:
        """Drop what a step overshot, which later steps would have to undo first. No output changes."""
        clamp_parameter_(self.weight)

    def forward(
        self,
        abundances: Tensor,
        probability: Unknowns | None = None,
        endmembers: Tensor | None = None,
        **unknowns: Tensor,
    ) -> Tensor:
        """`endmembers` stand in for the decoder's own, as when a network predicts them for each image.

        The second argument is the model's first unknown, or a dict of them all. They may also be given by name.
        """
        if endmembers is None:
            if self.training:
                self.project_()
            endmembers = self.endmembers
        A = channels_last(abundances, self.dim, "abundances")
        E = align_endmembers(endmembers, abundances, self.dim)
        unknowns = self._by_name(probability, unknowns)
        for name, unknown in self.physics.unknowns.items():
            if unknown.per != "pixel":
                unknowns[name] = channels_last(unknowns[name], self.dim, name)
            by_pixel = unknowns[name] if unknown.per == "pixel" else unknowns[name].sum(-1)
            if by_pixel.dim() < A.dim() - 1 and by_pixel.numel() > 1:
                raise InputError(
                    f"It is unclear how {name} {tuple(by_pixel.shape)} fits {tuple(A.shape[:-1])} pixels. Give it an "
                    "axis for each of theirs, of size 1 where it does not vary."
                )
            check_shapes(E, A, by_pixel)
        check_shapes(E, A, A.new_zeros(()))  # For a model without unknowns.
        return self._mix(E, A, unknowns).movedim(-1, self.dim)

    def _by_name(self, first: Unknowns | None, unknowns: dict[str, Tensor]) -> dict[str, Tensor]:
        """All the model's unknowns, from the second argument of `forward` and those that were named."""
        names = list(self.physics.unknowns)
        if isinstance(first, Mapping):
            unknowns = {**first, **unknowns}
        elif first is not None and names:  # A model with no unknowns has no use for the zeros that stand for P.
            unknowns = {names[0]: first, **unknowns}
        if sorted(unknowns) != sorted(names):
            raise InputError(f"The model {self.physics.name} needs the unknowns {names}, but got {list(unknowns)}.")
        return unknowns

    def _mix(self, E: Tensor, A: Tensor, unknowns: dict[str, Tensor]) -> Tensor:
        """The spectra (..., bands), computed in at least float32 and returned in the widest dtype of the inputs."""
        dtypes = [values.dtype for values in (E, A, *unknowns.values())]
        widest = reduce(torch.promote_types, dtypes)
        working = torch.promote_types(widest, torch.float32)
        E, A = E.to(working), A.to(working)
        unknowns = {name: at_least_single(values) for name, values in unknowns.items()}
        with no_autocast(A.device):
            if not self._is_multilinear:
                return self.physics(E, A, **unknowns).to(widest)
            # Abundances that were rounded can sum to over one, which would put y beyond the model's pole.
            y = clamp_through(blend(E, A))
            floor = _HALF_FLOOR if torch.float16 in dtypes else 0.0
            return bounce(y, unknowns["probability"], floor).to(widest)

    def extra_repr(self) -> str:
        return f"endmembers={tuple(self.weight.shape)}, dim={self.dim}"


def _checked_start(endmembers: Values) -> Tensor:
    """A tensor keeps its dtype, and an array takes torch's default, as the rest of a network does."""
    start = as_tensor(endmembers).detach()
    if start.dim() < 2:
        raise InputError(f"Expected endmembers (..., m, bands), but got shape {tuple(start.shape)}.")
    if not start.is_meta and not ((start > -_LEEWAY) & (start < 1 + _LEEWAY)).all():
        raise InputError(f"Endmembers are reflectance, 0 to 1, but these run from {start.min():g} to {start.max():g}.")
    return start if isinstance(endmembers, Tensor) else start.to(torch.get_default_dtype())


def projected(optimizer: Optimizer, *modules: nn.Module) -> Optimizer:
    """Make `optimizer` keep every mixture, decoder and `Unmixer` in `modules` within its constraints.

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
        raise InputError("Nothing to project. After the optimizer, pass the module that holds the spectra.")
    mixtures = [part for part in constrained if isinstance(part, MultilinearMixture)]

    @torch.no_grad()
    def correct_gradients() -> None:
        for mixture in mixtures:
            if mixture.A.grad is not None:
                mixture.A.grad.copy_(along_simplex(mixture.A.grad, mixture.A))

    def before_step(_: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """A closure makes the gradients anew inside the step, so it is replaced by one that also corrects them."""
        correct_gradients()
        closure = args[1] if len(args) > 1 else kwargs.get("closure")  # args[0] is the optimizer.
        if closure is None:
            return None

        def corrected_closure() -> object:
            loss = closure()
            correct_gradients()
            return loss

        return args[:1], kwargs | {"closure": corrected_closure}

    def after_step(*_: object) -> None:
        for part in constrained:
            part.project_()

    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)
    return optimizer
