"""What a user writes to define a mixing model: its formula, and the bounds of its unknowns."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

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


def shape_of(unknown: Unknown, m: int) -> tuple[int, ...]:
    """Its shape at one pixel of m materials."""
    return {"pixel": (), "material": (m,), "pair": (m * (m - 1) // 2,)}[unknown.per]


def labels_of(unknown: Unknown, name: str, materials: Sequence[str]) -> list[str]:
    """A label for each of its values at one pixel."""
    if unknown.per == "pixel":
        return [name]
    groups = itertools.combinations(materials, 1 if unknown.per == "material" else 2)
    return [f"{name}: {' × '.join(group)}" for group in groups]


class MixingModel(nn.Module):
    """The physics: subclass it, list the `unknowns`, and write `forward` in torch operations. See docs/models.md.

    `forward` takes E (m, bands), A (..., m) and each unknown by its name, and returns the spectra (..., bands).

    >>> class Quadratic(MixingModel):
    ...     unknowns = {"b": Unknown(low=-1.0, high=1.0, start=0.0)}
    ...     def forward(self, E, A, b):
    ...         y = A @ E
    ...         return y + b.unsqueeze(-1) * y * y
    >>> Quadratic()(torch.tensor([[0.2], [0.8]]), torch.tensor([0.5, 0.5]), b=torch.tensor(1.0))
    tensor([0.7500])
    """

    name = "MixingModel"  # What results call it. By default it is the name of the class.
    unknowns: Mapping[str, Unknown] = {}

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __new__(cls, *args: Any, **kwargs: Any) -> "MixingModel":
        """A subclass need not call `super().__init__()`, and may be a dataclass, which drops a module's hash."""
        if cls.__hash__ is None:
            cls.__hash__ = object.__hash__
        model = super().__new__(cls)
        nn.Module.__init__(model)
        return model

    def __init__(self) -> None:
        """`__new__` has set the module up."""

    def __call__(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        """As `forward`, but E may be (..., m, bands), with leading axes that broadcast against the pixels'."""
        if E.dim() == 2:
            return super().__call__(E, A, **unknowns)
        image = torch.broadcast_shapes(E.shape[:-2], A.shape[:-1])
        m, bands = E.shape[-2:]

        def by_pixel(values: Tensor, *tail: int) -> Tensor:
            return values.expand(*image, *tail).reshape(-1, 1, *tail)

        def one_pixel(spectra: Tensor, abundances: Tensor, own: dict[str, Tensor]) -> Tensor:
            return self.forward(spectra[0], abundances, **own)

        own = {name: by_pixel(values, *shape_of(self.unknowns[name], m)) for name, values in unknowns.items()}
        mixed = torch.func.vmap(one_pixel)(by_pixel(E, m, bands), by_pixel(A, m), own)
        return mixed.reshape(*image, bands)

    def __repr__(self) -> str:
        return f"<mixing model {self.name}: {', '.join(('abundances', *self.unknowns))}>"


class Curve(NamedTuple):
    """Nothing uses it, but a module that release 0.2 pickled whole holds one, and must still load."""

    bounces: bool
    lit: bool
