"""A mixing model as the solvers see it. All of this follows from `forward` and the bounds of the unknowns.

Solvers hold a pixel's unknowns in one vector z: the m abundances, then each of the model's own in order. A built-in
model overrides the derivatives with formulas, for speed. A user's model is wrapped in `UserPhysics`.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .base import MixingModel, Unknown, shape_of


class Traits(NamedTuple):
    """What a model declares about itself, so that a solver may take a shorter way."""

    built_in: bool = True  # It is stored by its name.
    post_nonlinear: bool = False  # It blends the spectra, and then applies one curve to each band.
    multilinear_case: bool = False  # It is a case of x = s (1 − p) y / (1 − p y).
    bounces: bool = False  # It has the multilinear model's p, which follows the abundances in z.
    illuminated: bool = False  # A brightness factor s was added to it, which comes last in z.
    needs_wavelengths: bool = False  # Its formula differs from band to band.
    takes_bright_spectra: bool = False  # Its formula holds for spectra above 1, such as snow's.

    @property
    def treats_bands_alike(self) -> bool:
        """Whether bands may be dropped or averaged behind its back. A user's model may count on every one."""
        return self.built_in and not self.needs_wavelengths

    @property
    def is_papers(self) -> bool:
        """Whether it is the multilinear or the linear model, for which the paper's objective L is defined."""
        return self.multilinear_case and not self.illuminated


class Family(NamedTuple):
    """x = (1 − c sun) y / (1 − c returned y) + c bend y², for the blend y and the model's own unknown c.

    These are the formulas that the compiled solver knows, each with or without an illumination factor.
    """

    sun: Tensor | float = 0.0  # A number, or one to each band.
    returned: float = 0.0
    bend: float = 0.0


class Slopes(NamedTuple):
    """The spectra (n, bands), their change as all endmembers rise together, and by each unknown (n, q, bands)."""

    x: Tensor
    by_level: Tensor
    by_unknowns: Tensor


def blend(endmembers: Tensor, abundances: Tensor) -> Tensor:
    """The linear mixture: (..., m, bands), (..., m) -> (..., bands)."""
    if endmembers.dim() == 2:
        return abundances @ endmembers
    return torch.einsum("...m,...md->...d", abundances, endmembers)


class Physics(MixingModel):
    """The base of every model that a solver is given."""

    traits = Traits()
    angles: tuple[float, float] | None = None  # of incidence and emission, in degrees, if it depends on them
    wavelengths: list[float] | None = None  # of its bands, in nm, if it depends on them

    @property
    def family(self) -> Family | None:
        return None

    # Its `forward` takes E with leading axes as it is, so it skips the loop over pixels in `MixingModel.__call__`.
    __call__ = nn.Module.__call__

    def clip(self, E: Tensor) -> Tensor:
        """The spectra, within the range in which the formula holds."""
        return E.clamp(min=0) if self.traits.takes_bright_spectra else E.clamp(0, 1)

    # The layout of z.

    def columns(self, m: int) -> dict[str, slice]:
        """Where each unknown lies in z."""
        columns = {}
        start = m
        for name, unknown in self.unknowns.items():
            stop = start + math.prod(shape_of(unknown, m))
            columns[name] = slice(start, stop)
            start = stop
        return columns

    def variables(self, m: int) -> list[Unknown]:
        """One entry to each column of z. The sum to one is what limits an abundance from above."""
        abundance = Unknown(0.0, math.inf, 1 / m)
        return [abundance] * m + self.own_variables(m)

    def own_variables(self, m: int) -> list[Unknown]:
        """One entry to each column of z after the abundances."""
        return [unknown for unknown in self.unknowns.values() for _ in range(math.prod(shape_of(unknown, m)))]

    def bounds(self, m: int) -> Tensor:
        """The lower and upper limits of z, (2, k), on the CPU."""
        variables = self.variables(m)
        lower = [variable.low for variable in variables]
        upper = [variable.high for variable in variables]
        return torch.tensor([lower, upper], dtype=torch.float64, device="cpu")

    def split(self, z: Tensor, m: int) -> dict[str, Tensor]:
        """The model's own unknowns, by name."""
        parts = {}
        for name, columns in self.columns(m).items():
            is_single = self.unknowns[name].per == "pixel"
            parts[name] = z[..., columns.start] if is_single else z[..., columns]
        return parts

    def join(self, A: Tensor, unknowns: Mapping[str, Tensor]) -> Tensor:
        """z, from the abundances and the model's own unknowns."""
        parts = [A]
        for name, unknown in self.unknowns.items():
            parts.append(unknowns[name].unsqueeze(-1) if unknown.per == "pixel" else unknowns[name])
        return torch.cat(parts, -1)

    # The spectra at z, and their derivatives.

    def spectra(self, E: Tensor, z: Tensor) -> Tensor:
        """`forward`, with the abundances and the unknowns taken from z."""
        m = E.shape[-2]
        return self(E, z[..., :m], **self.split(z, m))

    def fitted(self, E: Tensor, z: Tensor) -> Tensor:
        """As `spectra`, in a new tensor, where no gradient is wanted."""
        return self.spectra(E, z).detach().clone()

    def jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra (n, bands) and their derivatives by z, (n, k, bands)."""
        n, k = z.shape
        directions = torch.eye(k, dtype=z.dtype, device=z.device).unsqueeze(1).expand(k, n, k)

        def along(direction: Tensor) -> Any:
            return torch.func.jvp(lambda at: self.spectra(E, at), (z.contiguous(),), (direction,))

        return torch.func.vmap(along, out_dims=(None, 1))(directions)  # type: ignore[arg-type]

    def curve(self, y: Tensor, *unknowns: Tensor) -> tuple[Tensor, ...]:
        """Of a post-nonlinear model: x, ∂x/∂y and ∂x by each unknown, all (n, bands).

        y is the blend of the lifted spectra, and the unknowns are columns (n, 1).
        """
        raise NotImplementedError

    def slopes(self, E: Tensor, z: Tensor) -> Slopes:
        """What the blind search needs in place of the whole Jacobian."""
        x, by_level = torch.func.jvp(lambda at: self.spectra(at, z), (E.contiguous(),), (torch.ones_like(E),))[:2]
        by_z = self.jacobian(E, z)[1]
        return Slopes(x, by_level, by_z[:, len(E) :])

    def endmember_gradient(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        """The gradient by E of half the squared error of the pixels X."""
        x, pull_back = torch.func.vjp(lambda at: self.spectra(at, z), E)[:2]
        return pull_back(x - X)[0]

    # Some models are simpler in another quantity than reflectance, as Hapke's is linear in albedo.

    def lift(self, reflectance: Tensor) -> Tensor:
        """Spectra as the quantity that the abundances blend."""
        return reflectance

    def lower(self, lifted: Tensor) -> Tensor:
        """The inverse of `lift`."""
        return lifted

    @property
    def lifted(self) -> "Physics":
        """The model that lifted pixels and spectra follow. Unweighted fits and the blind search are made in it."""
        return self

    # Related models.

    @property
    def unlit(self) -> "Physics":
        """The model without the illumination factor that was added to it."""
        return self

    def without(self, name: str) -> "Physics":
        """The model with this unknown fixed at its start."""
        return _Fixed(self, name)

    def with_negative_probability(self) -> "Physics":
        """The model with P, if it has the multilinear one's, allowed below 0."""
        return self


class UserPhysics(Physics):
    """A user's model, whose derivatives come from autograd."""

    traits = Traits(built_in=False)

    def __init__(self, model: MixingModel) -> None:
        self.model = model
        self.name = model.name
        self.unknowns = model.unknowns

    def forward(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        return self.model(E, A, **unknowns)


class _Fixed(Physics):
    """A model with one of its unknowns held at its start."""

    def __init__(self, inner: Physics, name: str) -> None:
        self.inner = inner
        self.fixed = name
        self.unknowns = {key: unknown for key, unknown in inner.unknowns.items() if key != name}
        self.traits = Traits(built_in=inner.traits.built_in, needs_wavelengths=inner.traits.needs_wavelengths)

    def forward(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        fixed = self.inner.unknowns[self.fixed]
        start = A.new_full((*A.shape[:-1], *shape_of(fixed, A.shape[-1])), fixed.start)
        return self.inner(E, A, **unknowns, **{self.fixed: start})
