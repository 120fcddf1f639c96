"""`method="cover"`: a small network that learns classes' fractions from simulated mixtures of a library.

docs/libraries.md describes it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._common.sample import some_rows
from .._models import make_model
from .pixels import solve_pixels
from .problem import Problem

_MOST_MIXED = 6  # Spectra in one pixel.

# How far a pixel may stray from a plain mixture of the library. Each pixel draws one share of all four, from 0 to 1,
# so that the network stays sharp on a scene that the library suits well.
_MOST_SCATTERING = 0.3  # P
_GAIN = 0.2  # The standard deviation of the logarithm of a spectrum's brightness.
_VARIATION = 0.25  # That of the multiple of the difference of two classmates that a spectrum takes on.
_SMOOTH_ERROR = 0.18  # That of a pixel's smooth error, as a share of its reflectance.

_WAVES = 6  # Cosines that make up the smooth error.
_LEFTOVER_GAIN = 1.5  # A fit hides part of a library's errors, so what it leaves is enlarged by this much.
_SCENE_PIXELS = 1000
_DARKEST = 0.01  # The differences of darker spectra are not enlarged any further.

MIXTURES = 100_000  # that the network learns on
_DRAWN_AT_ONCE = 2000  # Only their features are kept, so that the mixtures' spectra never fill the memory.
_COMPONENTS = 32  # Further principal components hold little but noise.
_WIDTH = 128
_BATCH = 256
_PASSES = 8
_LEARNING_RATE = 1e-2
# The absolute error alone gives each fraction's median, which drops a class that is only likely and so biases areas.
# The cross entropy alone gives its mean, which leaves a little of every class everywhere.
_CROSS_ENTROPY_SHARE = 0.4
_INTERVAL_WEIGHT = 0.5  # The intervals share the hidden layers, and more weight on them costs the fractions.
_WIDENING = 1.3  # Of the intervals. Real pixels stray further than simulated ones: on berlin, by this much.
_DARK = 0.1  # Added to a pixel's length, so that the shape of a black pixel stays finite.


class _Mixtures(NamedTuple):
    pixels: Tensor  # (n, bands)
    fractions: Tensor  # (n, classes)
    probability: Tensor  # (n, 1)


class _Simulator:
    """Draws mixtures of a library (m, bands) with its class numbers (m,), as the scene X might hold them."""

    def __init__(self, X: Tensor, library: Tensor, classes: Tensor, generator: torch.Generator) -> None:
        self.library = library.float()
        self.classes = classes
        self.generator = generator
        # In the order of their brightness, which is the same however the scene is cut into files.
        ordered = X[X.double().sum(1).argsort()]
        self.leftovers = _leftovers(some_rows(ordered, _SCENE_PIXELS).double(), library).float()
        orders = torch.arange(1, _WAVES + 1).unsqueeze(1)
        self.waves = ((torch.pi * orders * torch.linspace(0, 1, library.shape[1])).cos() / orders).float()
        self.brightness = self.library.mean(1).clamp(min=_DARKEST)
        self.class_sizes = classes.bincount()
        self.by_class = classes.argsort(stable=True)

    def draw(self, count: int) -> _Mixtures:
        odds = self.class_sizes[self.classes] ** -0.5  # A class with many spectra is taken to be somewhat more common.
        rows = torch.multinomial(odds, count * _MOST_MIXED, replacement=True, generator=self.generator).view(count, -1)
        shares = self._shares(count)
        straying = self._uniform(count, 1)

        blend = self._blend(rows, shares * (_GAIN * straying * self._normal(count, _MOST_MIXED)).exp())
        variation = _VARIATION * straying * self._normal(count, _MOST_MIXED) * shares * self.brightness[rows]
        blend += self._blend_classmates(rows, variation) + self._blend_classmates(rows, -variation)
        smooth_error = _SMOOTH_ERROR * straying * self._uniform(count, 1) * self._normal(count, _WAVES) @ self.waves
        blend = (blend * (1 + smooth_error)).clamp(0, 1)
        p = _MOST_SCATTERING * straying * self._uniform(count, 1).square()
        pixels = (1 - p) * blend / (1 - p * blend)

        leftovers = self.leftovers[torch.randint(len(self.leftovers), (count,), generator=self.generator)]
        pixels += _LEFTOVER_GAIN * leftovers * self._normal(count, 1) * pixels.mean(1, keepdim=True)
        fractions = pixels.new_zeros(count, len(self.class_sizes)).scatter_add_(1, self.classes[rows], shares)
        return _Mixtures(pixels, fractions, p)

    def _blend(self, rows: Tensor, weights: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(rows, self.library, per_sample_weights=weights, mode="sum")

    def _blend_classmates(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Of a random spectrum from the class of each of the rows, each at a brightness of 1."""
        own = self.classes[rows]
        starts = self.class_sizes.cumsum(0) - self.class_sizes
        mates = self.by_class[starts[own] + (self._uniform(*rows.shape) * self.class_sizes[own]).long()]
        return self._blend(mates, weights / self.brightness[mates])

    def _shares(self, count: int) -> Tensor:
        """Uniform on the simplex of a random number of spectra, and zero for the others."""
        shares = -self._uniform(count, _MOST_MIXED).clamp(min=1e-9).log()
        mixed = 1 + (self._uniform(count, 1) * _MOST_MIXED).floor()
        shares = shares * (torch.arange(_MOST_MIXED) < mixed)
        return shares / shares.sum(1, keepdim=True)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float32)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float32)


def _leftovers(X: Tensor, library: Tensor) -> Tensor:
    """What the library's best fit leaves of each pixel, as a share of the pixel's brightness.

    It stands for the scene's noise, and for the spectra that the library lacks.
    """
    model = make_model(illumination=True)
    fitted = model.spectra(library, solve_pixels(Problem(model, X, library), steps=10, tol=1e-3).z)
    darkest = 0.2 * float(X.mean().abs()) + 1e-9  # The leftovers of darker pixels are not enlarged any further.
    return (X - fitted) / X.mean(1, keepdim=True).clamp(min=darkest)


class CoverEstimate(NamedTuple):
    z: Tensor  # (n, classes + 1): the fractions, and P
    error: Tensor  # (n, classes): the standard deviation that the interval's width implies
    interval: Tensor  # (n, classes, 2)
    distance: Tensor  # (n,): the RMS of the part of each pixel that no mixture of the library has


class _Outputs(NamedTuple):
    """What the last layer gives, before any of it is held to its range."""

    scores: Tensor  # whose softmax is the fractions
    fractions: Tensor
    probability: Tensor
    low: Tensor
    high: Tensor


class _PortableLinear(nn.Linear):
    """A linear layer that works in its input's dtype and on its device, and draws no random numbers when made."""

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input), self.bias.to(input))


class CoverNetwork(nn.Module):
    """From pixels (n, bands) to an `CoverEstimate`. Its `state_dict` holds all of it."""

    axes: Tensor  # (bands, components), orthonormal
    mean: Tensor  # of the features
    spread: Tensor
    half_width: Tensor  # of an interval, in standard deviations

    def __init__(self, bands: int, components: int, classes: int) -> None:
        super().__init__()
        self.register_buffer("axes", torch.zeros(bands, components))
        self.register_buffer("mean", torch.zeros(components + 1))
        self.register_buffer("spread", torch.ones(components + 1))
        self.register_buffer("half_width", torch.ones(()))
        self.layers = nn.Sequential(
            _PortableLinear(components + 1, _WIDTH),
            nn.SiLU(),
            _PortableLinear(_WIDTH, _WIDTH),
            nn.SiLU(),
            _PortableLinear(_WIDTH, _WIDTH),
            nn.SiLU(),
            _PortableLinear(_WIDTH, 3 * classes + 1),
        )
        self.float().requires_grad_(False)

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> "CoverNetwork":
        """The network whose `state_dict` this is."""
        bands, components = state["axes"].shape
        network = cls(bands, components, classes=len(state["layers.6.bias"]) // 3)
        network.load_state_dict(state, assign=True)
        return network.requires_grad_(False)

    def forward(self, X: Tensor, least_error: Tensor | None = None) -> CoverEstimate:
        """Each side of a class's interval is at least as wide as its `least_error` (classes,) asks."""
        components = X @ self.axes.to(X)
        found = self.predict(_features(components))
        reach = 0 if least_error is None else least_error.to(X) * self.half_width.to(X)
        low = found.fractions.lerp(found.low, _WIDENING).minimum(found.fractions - reach).clamp(0, 1)
        high = found.fractions.lerp(found.high, _WIDENING).maximum(found.fractions + reach).clamp(0, 1)
        left = (X.square().sum(1) - components.square().sum(1)).clamp(min=torch.finfo(X.dtype).tiny)
        return CoverEstimate(
            z=torch.cat([found.fractions, found.probability.clamp(0, _MOST_SCATTERING)], 1),
            error=(high - low) / (2 * self.half_width.to(X)),
            interval=torch.stack([low, high], 2),
            distance=(left / X.shape[1]).sqrt(),
        )

    def predict(self, features: Tensor) -> _Outputs:
        values = self.layers((features - self.mean.to(features)) / self.spread.to(features))
        scores, below, above = values[:, 1:].chunk(3, 1)
        fractions = scores.softmax(1)
        # Detached, so that learning the interval does not pull the fractions.
        return _Outputs(scores, fractions, values[:, :1], fractions.detach() - below, fractions.detach() + above)


def _features(components: Tensor) -> Tensor:
    """Shape and brightness apart, so that dark pixels are told apart as well as bright ones."""
    size = components.norm(dim=1, keepdim=True) + _DARK
    return torch.cat([components / size, size.log()], 1)


def train_cover(
    X: Tensor, library: Tensor, classes: Tensor, confidence: float, seed: int
) -> tuple[CoverNetwork, list[float]]:
    """From the library with its class numbers, and a sample X of the scene. Also returns the loss of each pass."""
    generator = torch.Generator().manual_seed(seed)
    simulator = _Simulator(X, library, classes, generator)
    axes = torch.linalg.svd(simulator.draw(_DRAWN_AT_ONCE).pixels, full_matrices=False).Vh[:_COMPONENTS].T
    examples = _examples(simulator, axes)
    tail = (1 - confidence) / 2

    network = CoverNetwork(len(axes), axes.shape[1], examples.fractions.shape[1])
    network.axes.copy_(axes)
    network.mean.copy_(examples.pixels.mean(0))
    network.spread.copy_(examples.pixels.std(0).clamp(min=1e-6))
    network.half_width.copy_(torch.special.ndtri(torch.tensor(1 - tail)))
    for layer in network.layers:
        if isinstance(layer, nn.Linear):
            layer.weight.normal_(std=layer.in_features**-0.5, generator=generator)
    return network, _train(network, examples, tail, generator)


def _examples(simulator: _Simulator, axes: Tensor) -> _Mixtures:
    """Mixtures, with their features in place of their spectra."""
    parts = []
    for _ in range(MIXTURES // _DRAWN_AT_ONCE):
        drawn = simulator.draw(_DRAWN_AT_ONCE)
        parts.append(drawn._replace(pixels=_features(drawn.pixels @ axes)))
    return _Mixtures(*map(torch.cat, zip(*parts, strict=True)))


@torch.enable_grad()
def _train(network: CoverNetwork, examples: _Mixtures, tail: float, generator: torch.Generator) -> list[float]:
    count = len(examples.pixels)
    optimizer = torch.optim.Adam(network.requires_grad_(True).parameters(), fused=True)
    steps = _PASSES * math.ceil(count / _BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, steps, pct_start=0.15)
    losses = []
    for _ in range(_PASSES):
        total = 0.0
        for rows in torch.randperm(count, generator=generator).split(_BATCH):
            found = network.predict(examples.pixels[rows])
            loss = _loss(found, examples.fractions[rows], examples.probability[rows], tail)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
            total += loss.item() * len(rows) / count
        losses.append(total)
    network.requires_grad_(False)
    return losses


def _loss(found: _Outputs, fractions: Tensor, probability: Tensor, tail: float) -> Tensor:
    """The pinball loss is least where `tail` of the true fractions lie beyond each end of the interval."""
    over_low = fractions - found.low
    under_high = found.high - fractions
    pinball = tail * (over_low + under_high) + (-over_low).relu() + (-under_high).relu()
    absolute = (found.fractions - fractions).abs()
    by_class = (1 - _CROSS_ENTROPY_SHARE) * absolute + _INTERVAL_WEIGHT * pinball
    cross_entropy = nn.functional.cross_entropy(found.scores, fractions)
    scattering = (found.probability - probability).square().mean()
    return by_class.sum(1).mean() + _CROSS_ENTROPY_SHARE * cross_entropy + scattering
