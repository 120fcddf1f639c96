"""What a mixing model is. Everything that a solver needs follows from `forward` and the unknowns' bounds.

Solvers hold a pixel's unknowns in one vector z: the m abundances, then each of the model's own in order.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

PER = ("pixel", "material", "pair")


@dataclass(frozen=True)
class Unknown:
    """A quantity that a mixing model fits at each pixel, beside the abundances.

    Args:
        low, high: its bounds, which may be infinite.
        start: where a fit begins.
        per: "pixel" for one number (...), "material" for (..., m), or "pair" for one to each i < j, (..., pairs).
        typical: the range that `make_scene` draws it from; by default its bounds.
        title: what figures call it; by default its name.
    """

    low: float
    high: float
    start: float
    per: str = "pixel"
    typical: tuple[float, float] | None = None
    title: str = ""

    def _shape(self, m: int) -> tuple[int, ...]:
        return {"pixel": (), "material": (m,), "pair": (m * (m - 1) // 2,)}[self.per]

    def _labels(self, name: str, materials: Sequence[str]) -> list[str]:
        if self.per == "pixel":
            return [name]
        groups = itertools.combinations(materials, 1 if self.per == "material" else 2)
        return [f"{name}: {' × '.join(group)}" for group in groups]


class Curve(NamedTuple):
    """Which of x = s (1 − p) y / (1 − p y) a model is, for the fused kernels. Otherwise p is 0 and s is 1."""

    bounces: bool = False
    lit: bool = False


class Slopes(NamedTuple):
    """The spectra (n, bands), their change as all endmembers rise together, and by each unknown (n, q, bands)."""

    x: Tensor
    by_level: Tensor
    by_unknowns: Tensor


class MixingModel:
    """The physics: subclass it, list the `unknowns`, and write `forward` in torch operations. See docs/models.md.

    >>> class Quadratic(MixingModel):
    ...     unknowns = {"b": Unknown(low=-1.0, high=1.0, start=0.0)}
    ...     def forward(self, E, A, b):
    ...         y = A @ E
    ...         return y + b.unsqueeze(-1) * y * y
    >>> Quadratic()(torch.tensor([[0.2], [0.8]]), torch.tensor([0.5, 0.5]), b=torch.tensor(1.0))
    tensor([0.7500])
    """

    name = "MixingModel"  # what results call it; by default the name of the class
    unknowns: Mapping[str, Unknown] = {}
    forward: Callable[..., Tensor]  # E (m, bands), A (..., m) and each unknown by its name -> (..., bands)

    _curve: Curve | None = None
    _broadcasts = False  # Whether `forward` also takes E with leading axes.

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __call__(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        """As `forward`, but E may be (..., m, bands), with leading axes that broadcast against the pixels'."""
        if E.dim() == 2 or self._broadcasts:
            return self.forward(E, A, **unknowns)
        shape, (m, bands) = torch.broadcast_shapes(E.shape[:-2], A.shape[:-1]), E.shape[-2:]

        def flat(values: Tensor, *tail: int) -> Tensor:
            return values.expand(*shape, *tail).reshape(-1, 1, *tail)

        each = {name: flat(values, *self.unknowns[name]._shape(m)) for name, values in unknowns.items()}
        mixed = torch.func.vmap(lambda e, a, u: self.forward(e[0], a, **u))(flat(E, m, bands), flat(A, m), each)
        return mixed.reshape(*shape, bands)

    def __repr__(self) -> str:
        return f"<mixing model {self.name}: {', '.join(('abundances', *self.unknowns))}>"

    @property
    def _bounces(self) -> bool:
        """Whether it has the multilinear model's P, which then follows the abundances in z."""
        return self._curve is not None and self._curve.bounces

    def _columns(self, m: int) -> dict[str, slice]:
        """Where each unknown lies in z."""
        columns, start = {}, m
        for name, unknown in self.unknowns.items():
            columns[name] = slice(start, start := start + math.prod(unknown._shape(m)))
        return columns

    def _each(self, m: int) -> list[Unknown]:
        """One entry to each column of z. The sum to one is what limits an abundance from above."""
        own = [unknown for unknown in self.unknowns.values() for _ in range(math.prod(unknown._shape(m)))]
        return [Unknown(0.0, math.inf, 1 / m)] * m + own

    def _bounds(self, m: int) -> Tensor:
        """The lower and upper limits of z, (2, k), on the CPU."""
        each = self._each(m)
        return torch.tensor([[u.low for u in each], [u.high for u in each]], dtype=torch.float64, device="cpu")

    def _split(self, z: Tensor, m: int) -> dict[str, Tensor]:
        """The model's own unknowns, by name."""
        parts = {name: z[..., at] for name, at in self._columns(m).items()}
        return {name: part[..., 0] if self.unknowns[name].per == "pixel" else part for name, part in parts.items()}

    def _join(self, A: Tensor, unknowns: Mapping[str, Tensor]) -> Tensor:
        parts = [
            unknowns[name].unsqueeze(-1) if u.per == "pixel" else unknowns[name] for name, u in self.unknowns.items()
        ]
        return torch.cat([A, *parts], -1)

    def _mix(self, E: Tensor, z: Tensor) -> Tensor:
        m = E.shape[-2]
        return self(E, z[..., :m], **self._split(z, m))

    def _values(self, E: Tensor, z: Tensor) -> Tensor:
        """As `_mix`, in a new tensor, where no gradient is wanted."""
        return self._mix(E, z).detach().clone()

    def _jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra (n, bands) and their derivatives by z, (n, k, bands)."""
        n, k = z.shape
        directions = torch.eye(k, dtype=z.dtype, device=z.device).unsqueeze(1).expand(k, n, k)

        def along(direction: Tensor) -> Any:
            return torch.func.jvp(lambda at: self._mix(E, at), (z.contiguous(),), (direction,))

        return torch.func.vmap(along, out_dims=(None, 1))(directions)  # type: ignore[arg-type]

    def _slopes(self, E: Tensor, z: Tensor) -> Slopes:
        x, by_level = torch.func.jvp(lambda at: self._mix(at, z), (E.contiguous(),), (torch.ones_like(E),))[:2]
        return Slopes(x, by_level, self._jacobian(E, z)[1][:, len(E) :])

    def _pull(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        """The gradient by E of half the squared error."""
        x, back = torch.func.vjp(lambda at: self._mix(at, z), E)[:2]
        return back(x - X)[0]

    def _lift(self, reflectance: Tensor) -> Tensor:
        """Spectra as the quantity that the abundances blend."""
        return reflectance

    def _lower(self, lifted: Tensor) -> Tensor:
        return lifted

    @property
    def _lifted(self) -> "MixingModel":
        """The model that lifted pixels and spectra follow. Unweighted fits and the blind search are made in it."""
        return self

    @property
    def _unlit(self) -> "MixingModel":
        """The model without an illumination factor."""
        return self

    def _without(self, name: str) -> "MixingModel":
        """The model with this unknown fixed at its start."""
        return _Fixed(self, name)

    def _widened(self) -> "MixingModel":
        """The model with P, if it has the multilinear one's, allowed below 0."""
        return self


class _Fixed(MixingModel):
    _broadcasts = True

    def __init__(self, inner: MixingModel, name: str) -> None:
        self._inner, self._fixed = inner, name
        self.unknowns = {key: unknown for key, unknown in inner.unknowns.items() if key != name}

    def forward(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        fixed = self._inner.unknowns[self._fixed]
        start = A.new_full((*A.shape[:-1], *fixed._shape(A.shape[-1])), fixed.start)
        return self._inner(E, A, **unknowns, **{self._fixed: start})


def blend(endmembers: Tensor, abundances: Tensor) -> Tensor:
    """The linear mixture: (..., m, bands), (..., m) -> (..., bands)."""
    if endmembers.dim() == 2:
        return abundances @ endmembers
    return torch.einsum("...m,...md->...d", abundances, endmembers)


class Bent(MixingModel):
    """A blend of the lifted spectra, y, that is then bent band by band. Its derivatives are written out, for speed."""

    _broadcasts = True

    def _bend(self, y: Tensor, *unknowns: Tensor) -> tuple[Tensor, ...]:
        """x, ∂x/∂y and ∂x by each unknown, all (n, bands), from y and the unknowns as columns (n, 1)."""
        raise NotImplementedError

    def _bent(self, lifted: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        m = lifted.shape[-2]
        return self._bend(blend(lifted, z[:, :m]), *z[:, m:].unsqueeze(2).unbind(1))

    def _jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        x, by_y, *rest = self._bent(lifted := self._lift(E), z)
        return x, torch.cat([by_y.unsqueeze(1) * lifted, *(row.unsqueeze(1) for row in rest)], 1)

    def _slopes(self, E: Tensor, z: Tensor) -> Slopes:
        x, by_y, *rest = self._bent(E, z)
        return Slopes(x, by_y, torch.stack(rest, 1) if rest else x.new_empty(len(x), 0, x.shape[1]))

    def _pull(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        x, by_y, *_ = self._bent(E, z)
        return z[:, : len(E)].T @ ((x - X) * by_y)
