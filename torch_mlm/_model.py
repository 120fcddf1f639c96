"""The module that every solver works on."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ._common.errors import InputError
from ._common.tensors import Values, as_tensor
from ._models import MULTILINEAR, MixingModel, make_model, shape_of
from ._models.checks import check_output
from ._models.holder import ModelHolder
from ._models.projections import project_abundances, project_unit


class MultilinearMixture(ModelHolder):
    """Endmembers E (m, bands), abundances A (..., m) and probabilities P (...), as parameters.

    The values are copied, in E's dtype and on its device. P is zero by default. Freeze a block with `requires_grad`.

    Args:
        model, hapke, illumination: the physics, as for `unmix`. Where it has no P, no solver moves or uses that.
        parameters: starts for the model's other unknowns, by name. `mixture.unknowns` holds them all.

    >>> model = MultilinearMixture(torch.tensor([[0.2, 0.4], [0.8, 0.6]]), torch.full((5, 2), 0.5))
    >>> model().shape
    torch.Size([5, 2])
    """

    def __init__(
        self,
        E: Values,
        A: Values,
        P: Values | None = None,
        *,
        model: str | MixingModel = "multilinear",
        hapke: tuple[float, float] | None = None,
        illumination: bool = False,
        parameters: Mapping[str, Values] | None = None,
    ) -> None:
        super().__init__()
        self._hold(make_model(model, hapke=hapke, illumination=illumination))
        E, A = as_tensor(E), as_tensor(A)
        starts = dict(parameters or {})
        if P is not None:
            starts["probability"] = P
        P = as_tensor(starts["probability"]) if "probability" in starts else A.new_zeros(A.shape[:-1])
        self._check(E, A, P, starts)

        self.E = _parameter(E, like=E)
        self.A = _parameter(A, like=E)
        self.P = _parameter(P, like=E).requires_grad_(False)  # It is replaced below if the model has a P.
        for name, unknown in self.physics.unknowns.items():
            start = as_tensor(starts.get(name, unknown.start))
            shape = (*P.shape, *shape_of(unknown, len(E)))
            if start.shape not in ((), shape):
                raise InputError(f"Expected {name} of shape {shape}, not {tuple(start.shape)}.")
            setattr(self, block_of(name), _parameter(start.expand(shape), like=E))

    def _check(self, E: Tensor, A: Tensor, P: Tensor, starts: Mapping[str, Values]) -> None:
        if E.dim() != 2 or A.shape != (*P.shape, len(E)):
            raise InputError(
                "Expected E (m, bands), A (..., m) and P (...), "
                f"not {tuple(E.shape)}, {tuple(A.shape)} and {tuple(P.shape)}."
            )
        for name in starts.keys() - self.physics.unknowns.keys():
            if name != "probability" or P.any():  # A P of zeros says no more than a model without one.
                raise InputError(f"The model {self.physics.name} has no unknown {name!r}. Leave it out.")
        check_output(self.physics, E)

    def forward(self) -> Tensor:
        """The reconstructed pixels (..., bands)."""
        return self.physics(self.E, self.A, **self.unknowns)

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
        return {name: getattr(self, block_of(name)) for name in self.physics.unknowns}

    @torch.no_grad()
    def project_(self) -> None:
        """Move each block that is not frozen to the nearest point within its constraints."""
        for name in free_blocks(self):
            block = getattr(self, name)
            block.copy_(project_block(self, name, block))

    def extra_repr(self) -> str:
        return f"endmembers={len(self.E)}, bands={self.E.shape[1]}, pixels={tuple(self.P.shape)}"


def _parameter(values: Tensor, like: Tensor) -> nn.Parameter:
    return nn.Parameter(values.detach().to(like, copy=True, memory_format=torch.contiguous_format))


# The solvers' view of a mixture. A block is one of its parameters, and goes by the name of that attribute.


def block_of(unknown: str) -> str:
    """The block that holds one of the mixing model's unknowns."""
    return "P" if unknown == "probability" else f"unknown_{unknown}"


def unknown_of(block: str) -> str:
    """The inverse of `block_of`."""
    return "probability" if block == "P" else block.removeprefix("unknown_")


def pixel_blocks(mixture: MultilinearMixture) -> list[str]:
    """The blocks that have a value for each pixel. P is always one, even if the mixing model ignores it."""
    others = [block_of(name) for name in mixture.physics.unknowns if name != "probability"]
    return ["A", "P", *others]


def free_blocks(mixture: MultilinearMixture) -> list[str]:
    """The blocks that the spectra depend on and that are not frozen, in the order of a sweep."""
    names = [*pixel_blocks(mixture), "E"]
    if "probability" not in mixture.physics.unknowns:
        names.remove("P")
    return [name for name in names if getattr(mixture, name).requires_grad]


def effective_probability(mixture: MultilinearMixture) -> Tensor:
    """P, or zeros if the mixing model ignores it."""
    return mixture.P if "probability" in mixture.physics.unknowns else torch.zeros_like(mixture.P)


def project_block(mixture: MultilinearMixture, name: str, values: Tensor) -> Tensor:
    """The nearest values that this block may have."""
    if name == "E":
        return project_unit(values)
    if name == "A":
        return project_abundances(values)
    unknown = mixture.physics.unknowns[unknown_of(name)]
    if name == "P" and unknown == MULTILINEAR.unknowns["probability"]:
        return project_unit(values)  # The paper lets P reach 1, which the pixel solver's bound stops just short of.
    return values.clamp(unknown.low, unknown.high)
