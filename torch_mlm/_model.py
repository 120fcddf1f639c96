"""The module that every solver works on."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._math.projections import project_abundances, project_unit
from ._math.tensors import as_tensor
from ._models import MULTILINEAR, MixingModel, Physics, make_model, shape_of
from ._models.checks import check_output


class MultilinearMixture(nn.Module):
    """Endmembers E (m, bands), abundances A (..., m) and probabilities P (...), as parameters.

    The values are copied, in E's dtype and on its device. P is zero by default. Freeze a block with `requires_grad`.

    Args:
        model, hapke, illumination: the physics, as for `unmix`. Where it has no P, that stays frozen at zero.
        parameters: starts for the model's other unknowns, by name. `mixture.unknowns` holds them all.

    >>> model = MultilinearMixture(torch.tensor([[0.2, 0.4], [0.8, 0.6]]), torch.full((5, 2), 0.5))
    >>> model().shape
    torch.Size([5, 2])
    """

    mixing: Physics

    def __init__(
        self,
        E: Any,
        A: Any,
        P: Any = None,
        *,
        model: str | MixingModel = "multilinear",
        hapke: tuple[float, float] | None = None,
        illumination: bool = False,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.mixing = mixing = make_model(model, hapke=hapke, illumination=illumination)
        E, A, given = as_tensor(E), as_tensor(A), dict(parameters or {}) | ({} if P is None else {"probability": P})
        P = as_tensor(given["probability"]) if "probability" in given else A.new_zeros(A.shape[:-1])
        if E.dim() != 2 or A.shape != (*P.shape, len(E)):
            raise ValueError(
                f"Expected E (m, bands), A (..., m) and P (...), not {(*E.shape,)}, {(*A.shape,)} and {(*P.shape,)}."
            )
        for name in given.keys() - mixing.unknowns.keys():
            if name != "probability" or P.any():
                raise ValueError(f"The model {mixing.name} has no unknown {name!r}. Leave it out.")
        check_output(mixing, E)

        def parameter(values: Tensor) -> nn.Parameter:
            return nn.Parameter(values.detach().to(E, copy=True, memory_format=torch.contiguous_format))

        self.E, self.A, self.P = map(parameter, (E, A, P))
        self.P.requires_grad_("probability" in mixing.unknowns)
        for name, unknown in mixing.unknowns.items():
            start, shape = as_tensor(given.get(name, unknown.start)), (*P.shape, *shape_of(unknown, len(E)))
            if start.shape not in ((), shape):
                raise ValueError(f"Expected {name} of shape {shape}, not {(*start.shape,)}.")
            setattr(self, _attribute(name), parameter(start.expand(shape)))

    def forward(self) -> Tensor:
        """The reconstructed pixels (..., bands)."""
        return self.mixing(self.E, self.A, **self.unknowns)

    @property
    def endmembers(self) -> Tensor:
        return self.E

    @property
    def abundances(self) -> Tensor:
        return self.A

    @property
    def probability(self) -> Tensor:
        return self.P

    @property
    def unknowns(self) -> dict[str, Tensor]:
        """The parameters that the mixing model has beside E and A, by its names for them."""
        return {name: getattr(self, _attribute(name)) for name in self.mixing.unknowns}

    @property
    def _maps(self) -> list[str]:
        """The attributes that have a value for each pixel."""
        return list(dict.fromkeys(["A", "P", *map(_attribute, self.mixing.unknowns)]))

    def _project(self, name: str, values: Tensor) -> Tensor:
        """The nearest values that this attribute may have."""
        unknown = next((u for key, u in self.mixing.unknowns.items() if _attribute(key) == name), None)
        if unknown is None or (
            name == "P" and unknown == MULTILINEAR.unknowns["probability"]
        ):  # The paper's P may reach 1.
            return project_abundances(values) if name == "A" else project_unit(values)
        return values.clamp(unknown.low, unknown.high)

    @torch.no_grad()
    def project_(self) -> None:
        """Move each block that is not frozen to the nearest point within its constraints."""
        for name in ("E", *self._maps):
            if (block := getattr(self, name)).requires_grad:
                block.copy_(self._project(name, block))

    def extra_repr(self) -> str:
        sizes = f"endmembers={len(self.E)}, bands={self.E.shape[1]}, pixels={tuple(self.P.shape)}"
        return sizes + ("" if self.mixing.name == MULTILINEAR.name else f", model={self.mixing.name}")


def _attribute(unknown: str) -> str:
    return "P" if unknown == "probability" else f"unknown_{unknown}"
