"""`method="cover"`: a small network that learns classes' fractions from simulated mixtures of a library.

docs/libraries.md describes it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .mixtures import MOST_SCATTERING, Mixtures, Simulator

MIXTURES = 100_000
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


class Estimate(NamedTuple):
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


class _Linear(nn.Linear):
    """A linear layer that works in its input's dtype and on its device, and draws no random numbers when made."""

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input), self.bias.to(input))


class CoverNetwork(nn.Module):
    """From pixels (n, bands) to an `Estimate`. Its `state_dict` holds all of it."""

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
            _Linear(components + 1, _WIDTH),
            nn.SiLU(),
            _Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            _Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            _Linear(_WIDTH, 3 * classes + 1),
        )
        self.float().requires_grad_(False)

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> "CoverNetwork":
        """The network whose `state_dict` this is."""
        bands, components = state["axes"].shape
        network = cls(bands, components, classes=len(state["layers.6.bias"]) // 3)
        network.load_state_dict(state, assign=True)
        return network.requires_grad_(False)

    def forward(self, X: Tensor, least_error: Tensor | None = None) -> Estimate:
        """Each side of a class's interval is at least as wide as its `least_error` (classes,) asks."""
        components = X @ self.axes.to(X)
        found = self.predict(_features(components))
        reach = 0 if least_error is None else least_error.to(X) * self.half_width.to(X)
        low = found.fractions.lerp(found.low, _WIDENING).minimum(found.fractions - reach).clamp(0, 1)
        high = found.fractions.lerp(found.high, _WIDENING).maximum(found.fractions + reach).clamp(0, 1)
        left = (X.square().sum(1) - components.square().sum(1)).clamp(min=torch.finfo(X.dtype).tiny)
        return Estimate(
            z=torch.cat([found.fractions, found.probability.clamp(0, MOST_SCATTERING)], 1),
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
    simulator = Simulator(X, library, classes, generator)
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


def _examples(simulator: Simulator, axes: Tensor) -> Mixtures:
    """Mixtures, with their features in place of their spectra."""
    parts = []
    for _ in range(MIXTURES // _DRAWN_AT_ONCE):
        drawn = simulator.draw(_DRAWN_AT_ONCE)
        parts.append(drawn._replace(pixels=_features(drawn.pixels @ axes)))
    return Mixtures(*map(torch.cat, zip(*parts, strict=True)))


@torch.enable_grad()
def _train(network: CoverNetwork, examples: Mixtures, tail: float, generator: torch.Generator) -> list[float]:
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
