"""What the pixel solver is asked, and what it answers.

There are n pixels and m spectra. Each pixel has k unknowns, which lie in one vector z: the m abundances, then the
mixing model's own, and last the amounts of any extra directions.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import tile_rows, widest
from .._models import Physics
from .backend import job_size

_LONGEST_TRAIL = 1 << 24  # values


class Price(NamedTuple):
    """It adds Σ strength (z − centre)² to the loss, over the abundances and the model's own unknowns."""

    strength: Tensor  # (1 or n, unknowns)
    centre: Tensor  # (1 or n, unknowns)


class Directions(NamedTuple):
    """Ways in which a pixel may stray from the model: each shape times the pixel's scale, in an amount of any sign.

    An amount adds its square to the loss, so a shape's size says how cheap it is.
    """

    shapes: Tensor  # (directions, bands)
    scale: Tensor  # (1 or n, bands)


class Problem(NamedTuple):
    """Each pixel's weighted squared error under a model, and what it pays for its unknowns."""

    model: Physics
    X: Tensor  # (n, bands)
    E: Tensor  # (m, bands), or (groups, m, bands) for equal runs of consecutive pixels
    weights: Tensor | None = None  # (1 or n, bands)
    allowed: Tensor | None = None  # (n, m) bool: the spectra that each pixel may hold
    price: Price | None = None
    directions: Directions | None = None

    @property
    def m(self) -> int:
        return self.E.shape[-2]

    @property
    def size(self) -> int:
        """As a job's is measured."""
        return job_size(len(self.X), self.X.shape[1], self.m)

    @property
    def direction_count(self) -> int:
        return 0 if self.directions is None else len(self.directions.shapes)

    @property
    def group_size(self) -> int:
        """How many consecutive pixels share their endmembers, if E is (groups, m, bands)."""
        return len(self.X) // len(self.E)

    def bounds(self) -> Tensor:
        """The lower and upper limits of z, (2, k), on the CPU."""
        of_model = self.model.bounds(self.m)
        return torch.cat(
            [of_model, of_model.new_tensor([[-torch.inf], [torch.inf]]).expand(2, self.direction_count)], 1
        )

    def other_starts(self) -> list[float]:
        """Where the unknowns after the abundances begin."""
        return [unknown.start for unknown in self.model.own_variables(self.m)] + [0.0] * self.direction_count

    def whole_price(self) -> Price | None:
        """The price of all k unknowns, with the directions' amounts."""
        if self.directions is None:
            return self.price
        nothing = self.E.new_zeros(1, len(self.model.variables(self.m)))
        strength, centre = self.price or Price(nothing, nothing)
        return Price(pad(strength, (0, self.direction_count), value=1), pad(centre, (0, self.direction_count)))

    def rows(self, index: Tensor | slice) -> "Problem":
        """The problem of these pixels alone."""

        def own(values: Tensor) -> Tensor:
            if len(values) == 1 != len(self.X):
                return values
            return values[index] if isinstance(index, slice) else values.index_select(0, index)

        E = self.E
        if E.dim() == 3 and len(E) == 1:
            E = E[0]
        elif E.dim() == 3 and len(E) == len(self.X):
            E = E[index]
        elif E.dim() == 3:
            E = E[torch.arange(len(self.X), device=E.device)[index] // self.group_size]
        return Problem(
            self.model,
            own(self.X),
            E,
            weights=None if self.weights is None else own(self.weights),
            allowed=None if self.allowed is None else self.allowed[index],
            price=self.price and Price(*map(own, self.price)),
            directions=self.directions and self.directions._replace(scale=own(self.directions.scale)),
        )

    def tiles(self, spectra_per_pixel: int) -> Iterator[tuple[slice, "Problem"]]:
        """Runs of pixels with their problems, for work whose temporaries hold so many spectra to each pixel."""
        n, bands = self.X.shape
        for rows in tile_rows(n, spectra_per_pixel * bands, self.X.device):
            yield rows, self.rows(rows)

    def weigh(self, values: Tensor) -> Tensor:
        """Values (n, bands) times the weights."""
        return values if self.weights is None else values * self.weights

    def spectra(self, z: Tensor) -> Tensor:
        """(n, bands): the model's, with the directions added. Like `loss`, it is differentiable by everything."""
        own, amounts = z.tensor_split([z.shape[1] - self.direction_count], 1)
        x = self.model.spectra(self.E, own)
        return x if self.directions is None else x + amounts @ self.directions.shapes * self.directions.scale

    def loss(self, z: Tensor) -> Tensor:
        """(n,)."""
        loss = self.weigh((self.spectra(z) - self.X).square()).sum(1)
        price = self.whole_price()
        return loss + (price.strength * (z - price.centre).square()).sum(1) if price else loss

    def lifted(self) -> "Problem":
        """The problem that stands for this one where no weights say what the noise is. See `Physics.lifted`."""
        model = self.model
        if model.lifted is model or self.weights is not None:
            return self

        def lift(spectra: Tensor) -> Tensor:
            return model.lift(spectra.to(widest(spectra.device))).to(spectra.dtype)

        X = torch.cat([lift(part.X) for _, part in self.tiles(spectra_per_pixel=8)])
        return self._replace(model=model.lifted, X=X, E=lift(self.E))

    def to(self, dtype: torch.dtype) -> "Problem":
        """All in this dtype, on the pixels' device, and without gradients."""

        def convert(values: Tensor) -> Tensor:
            return values.detach().to(dtype).to(self.X.device)

        return self._replace(
            X=convert(self.X),
            E=convert(self.E),
            weights=None if self.weights is None else convert(self.weights),
            price=self.price and Price(*map(convert, self.price)),
            directions=self.directions and Directions(*map(convert, self.directions)),
        )


class Stopping(NamedTuple):
    steps: int  # the most that a pixel may take
    tol: float  # A pixel has settled when a step promises less than this share of its loss.


class StopRule(TypedDict, total=False):
    """The keywords of `solve_pixels` that say when to stop."""

    steps: int
    tol: float


class SolveOptions(StopRule, total=False):
    """Those that a caller may pass on."""

    curvature: bool
    convergence: "Convergence | None"


class Descents(NamedTuple):
    """How the descents of some pixels went. It stays on their device until it is asked for."""

    falls: Tensor  # by how much each step lowered the sum of the losses
    most_steps: Tensor  # that a pixel took
    unsettled: Tensor  # how many pixels were still improving


class Fit(NamedTuple):
    """Each pixel's unknowns and loss. H and g are empty unless the curvature was asked for."""

    z: Tensor  # (n, k)
    loss: Tensor  # (n,): rᵀr, for the weighted residual r, which includes the prices
    H: Tensor  # (n, k, k): JᵀJ, for the Jacobian J of r
    g: Tensor  # (n, k): Jᵀr


Witness = Callable[[int, Tensor, Tensor], None]  # It is told a turn, some pixels' numbers, and their unknowns.


class Trail:
    """The points that a solve passes through, for callbacks to see. Turn −1 is the first guess, and 0 the start."""

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self._problem = problem
        self._z = z
        self._points: dict[int, Tensor] = {}

    def witness(self, first_pixel: int) -> Witness:
        """For a run of the pixels that is solved by itself."""

        def note(turn: int, pixels: Tensor, z: Tensor) -> None:
            if turn not in self._points and len(self._points) * self._z.numel() < _LONGEST_TRAIL:
                self._points[turn] = torch.full_like(self._z, torch.nan)
            if turn in self._points:
                self._points[turn][first_pixel + pixels] = pad(z, (0, self._z.shape[1] - z.shape[1])).to(self._z)

        return note

    def points(self) -> Iterator[tuple[Tensor, float]]:
        """z and the loss at each turn. A pixel that has ended stays where it is."""
        z = self._z
        for _, point in sorted(self._points.items()):
            z = point.where(point.isfinite(), z)
            yield z, sum(float(part.to(z.dtype).loss(z[rows]).sum()) for rows, part in self._problem.tiles(4))


@dataclass
class Convergence:
    """How the solves of some pixels went. It adds up over tiles and ranks."""

    falls: list[float] = field(default_factory=list)  # by how much each step lowered the loss
    loss: float = 0.0  # at the end
    unsettled: int = 0  # how many pixels were still improving

    def add(self, falls: Sequence[float], loss: float, unsettled: int) -> None:
        """Count further pixels in."""
        total = np.zeros(max(len(falls), len(self.falls)))
        total[: len(falls)] += falls
        total[: len(self.falls)] += self.falls
        self.falls = total.tolist()
        self.loss += loss
        self.unsettled += unsettled

    def losses(self) -> list[float]:
        """The loss after each step, of which there is at least one."""
        still_to_fall = np.cumsum([0.0, *reversed(self.falls[1:])])[::-1]
        return (self.loss + still_to_fall).tolist()


class WatchedConvergence(Convergence):
    """It also asks a solve for its trail."""

    trail: Trail | None = None
