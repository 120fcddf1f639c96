"""The model as a network's last layer."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._math.tensors import as_tensor, at_least_single
from .._models import MULTILINEAR, MixingModel, Physics, make_model
from .._models.checks import check_output
from .._models.multilinear import bounce, check_shapes
from .._models.physics import blend
from ._axes import align_endmembers, channels_last, no_autocast

# Gradients grow as 1 / (1 − p y), and float16 ends at 65,504.
_HALF_FLOOR = 1e-2


def _bounded(values: Tensor) -> Tensor:
    """Clamped to [0, 1], with the gradient of the identity, so that a value at a bound can leave it."""
    return values.detach().clamp(0, 1) + (values - values.detach())


class MultilinearDecoder(nn.Module):
    """Abundances (..., m) and probability (...) to spectra (..., bands), with learnable endmembers.

    Args:
        endmembers: the start, (..., m, bands). `decoder.endmembers` stays in [0, 1] under any optimizer.
        dim: the axis of the abundances, and of the bands in the output. The probability has no such axis.
        model, hapke, illumination: the physics, as for `unmix`.

    >>> decoder = MultilinearDecoder(torch.rand(3, 50), dim=1)
    >>> decoder(torch.full((2, 3, 8, 8), 1 / 3), torch.zeros(2, 8, 8)).shape
    torch.Size([2, 50, 8, 8])
    """

    mixing: Physics

    def __init__(
        self,
        endmembers: Any,
        dim: int = -1,
        *,
        model: str | MixingModel = "multilinear",
        hapke: tuple[float, float] | None = None,
        illumination: bool = False,
    ) -> None:
        super().__init__()
        start = as_tensor(endmembers).detach()
        if start.dim() < 2:
            raise ValueError(f"Expected endmembers (..., m, bands), but got shape {tuple(start.shape)}.")
        if not start.is_meta and not ((start > -0.5) & (start < 1.5)).all():
            raise ValueError(
                f"Endmembers are reflectance, 0 to 1, but these run from {start.min():g} to {start.max():g}."
            )
        start = start if isinstance(endmembers, Tensor) else start.to(torch.get_default_dtype())
        self.weight, self.dim = nn.Parameter(start.clamp(0, 1)), dim
        self.mixing = make_model(model, hapke=hapke, illumination=illumination)
        check_output(self.mixing, self.weight.reshape(-1, *start.shape[-2:])[0])

    @property
    def endmembers(self) -> Tensor:
        return _bounded(self.weight)

    def project_(self) -> None:
        """Drop what a step overshot, which later steps would have to undo first. No output changes."""
        self.weight.data.clamp_(0, 1)

    def forward(
        self, abundances: Tensor, probability: Any = None, endmembers: Tensor | None = None, **unknowns: Tensor
    ) -> Tensor:
        """`endmembers` stand in for the decoder's own, as when a network predicts them for each image.

        The second argument is the model's first unknown, or a dict of them all. They may also be given by name.
        """
        # Inside torch.func's transforms nothing may change in place.
        own = type(self.weight) is nn.Parameter and not torch._C._are_functorch_transforms_active()
        if endmembers is None and self.training and own:
            self.project_()
        A = channels_last(abundances, self.dim, "abundances")
        E = align_endmembers(self.endmembers if endmembers is None else endmembers, abundances, self.dim)
        given = self._by_name(probability, unknowns)
        dtype = torch.promote_types(E.dtype, A.dtype)
        for name, values in given.items():
            given[name] = values if self.mixing.unknowns[name].per == "pixel" else channels_last(values, self.dim, name)
            check_shapes(E, A, values if self.mixing.unknowns[name].per == "pixel" else given[name].sum(-1))
            dtype = torch.promote_types(dtype, values.dtype)
        check_shapes(E, A, A.new_zeros(()))
        floor = _HALF_FLOOR if torch.float16 in [t.dtype for t in (E, A, *given.values())] else 0.0
        E, A = (t.to(torch.promote_types(dtype, torch.float32)) for t in (E, A))
        with no_autocast(A):
            given = {name: at_least_single(values) for name, values in given.items()}
            if self.mixing.traits == MULTILINEAR.traits:
                # Abundances that were rounded can sum to over one, which would put y beyond the model's pole.
                mixed = bounce(_bounded(blend(E, A)), given["probability"], floor)
            else:
                mixed = self.mixing(E, A, **given)
            return mixed.to(dtype).movedim(-1, self.dim)

    def _by_name(self, first: Any, unknowns: dict[str, Tensor]) -> dict[str, Tensor]:
        names = list(self.mixing.unknowns)
        if isinstance(first, Mapping):
            unknowns = {**first, **unknowns}
        elif first is not None and names:  # A model with no unknowns has no use for the zeros that stand for P.
            unknowns = {names[0]: first, **unknowns}
        if sorted(unknowns) != sorted(names):
            raise ValueError(f"The model {self.mixing.name} needs the unknowns {names}, but got {list(unknowns)}.")
        return unknowns

    def extra_repr(self) -> str:
        return f"endmembers={tuple(self.weight.shape)}, dim={self.dim}"
