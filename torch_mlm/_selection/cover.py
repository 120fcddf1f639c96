"""`method="cover"`: a small network that learns classes' fractions from mixtures of a library. See
docs/libraries.md."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._models import make_model
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

_MIXTURES, _BATCH, _PASSES, _WIDTH, _COMPONENTS = 100_000, 256, 12, 128, 24
_MOST_MIXED = 6
_LEFT = 2.5  # A fit hides most of a library's errors, so what it leaves is enlarged by this much.
_GAIN, _SMOOTH, _SCATTERING = 0.15, 0.12, 0.3  # How far a spectrum in the scene may be from the library's.


class Estimate(NamedTuple):
    z: Tensor  # (n, classes + 1): the fractions, and P
    error: Tensor
    interval: Tensor
    distance: Tensor  # the RMS of the part of each pixel that no mixture of the library has


class Cover(NamedTuple):
    axes: Tensor  # (bands, components), orthonormal
    weights: list[Tensor]  # a matrix and a bias to each layer, the first of which standardises the features
    normal: float  # half an interval's width, in standard deviations

    def plain(self) -> dict[str, Any]:
        return {"axes": self.axes.tolist(), "weights": [w.tolist() for w in self.weights], "normal": self.normal}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Cover":
        return cls(
            torch.tensor(saved["axes"], dtype=torch.float32),
            [torch.tensor(w, dtype=torch.float32) for w in saved["weights"]],
            saved["normal"],
        )

    def __call__(self, X: Tensor) -> Estimate:
        components = X @ self.axes.to(X)
        fractions, p, ends = _predict([w.to(X) for w in self.weights], _features(components))
        low, high = ends[0].clamp(0, 1).minimum(fractions), ends[1].clamp(0, 1).maximum(fractions)
        distance = ((X.norm(dim=1).square() - components.square().sum(1)).clamp(min=0) / X.shape[1]).sqrt()
        return Estimate(
            torch.cat([fractions, p.clamp(0, _SCATTERING)], 1),
            (high - low) / (2 * self.normal),
            torch.stack([low, high], 2),
            distance,
        )


def _features(components: Tensor) -> Tensor:
    """Shape and brightness apart, so that dark pixels are told apart as well as bright ones."""
    size = components.norm(dim=1, keepdim=True) + 0.1
    return torch.cat([components / size, size.log()], 1)


def _predict(weights: list[Tensor], values: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    for layer in range(0, len(weights), 2):
        values = torch.addmm(weights[layer + 1], values.relu() if layer > 2 else values, weights[layer])
    scores, below, above = values[:, 1:].chunk(3, 1)
    fractions = scores.softmax(1)
    return fractions, values[:, :1], (fractions.detach() - below, fractions.detach() + above)


def _simulate(
    library: Tensor, classes: Tensor, errors: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Pixels of one to six spectra, their classes' fractions, and their P."""

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32)

    sizes, bands = classes.bincount(), library.shape[1]
    # A class with many spectra is taken to be somewhat more common.
    rows = torch.multinomial(sizes[classes] ** -0.5, count * _MOST_MIXED, True, generator=generator).view(count, -1)
    shares = -uniform(count, _MOST_MIXED).clamp(min=1e-9).log() * (
        torch.arange(_MOST_MIXED) < 1 + (uniform(count, 1) * _MOST_MIXED).floor()
    )
    shares /= shares.sum(1, keepdim=True)
    blend = torch.nn.functional.embedding_bag(
        rows, library, per_sample_weights=shares * (_GAIN * normal(count, _MOST_MIXED)).exp(), mode="sum"
    )
    waves = (torch.pi * torch.arange(1.0, 7).unsqueeze(1) * torch.linspace(0, 1, bands)).cos().float() / torch.arange(
        1, 7
    ).unsqueeze(1)
    blend = (blend * (1 + _SMOOTH * uniform(count, 1) * normal(count, 6) @ waves)).clamp(0, 1)
    p = _SCATTERING * uniform(count, 1).square()
    X = (1 - p) * blend / (1 - p * blend)
    # What the library leaves of the scene's own pixels stands for its noise, and for the spectra that the library
    # lacks.
    X += (
        _LEFT
        * errors[torch.randint(len(errors), (count,), generator=generator)]
        * normal(count, 1)
        * X.mean(1, keepdim=True)
    )
    return X, X.new_zeros(count, len(sizes)).scatter_add_(1, classes[rows], shares), p


def train_cover(X: Tensor, library: Tensor, classes: Tensor, confidence: float, seed: int) -> tuple[Cover, list[float]]:
    """From the library with its class numbers, and a sample X of the scene. Also returns the loss of each pass."""
    generator, X, model = (
        torch.Generator().manual_seed(seed),
        X[:: len(X) // 1000 + 1].double(),
        make_model(illumination=True),
    )
    fitted = model.spectra(library, solve_pixels(Problem(model, X, library), steps=10, tol=1e-3).z)
    errors, library = (
        ((X - fitted) / X.mean(1, keepdim=True).clamp(min=0.2 * float(X.mean().abs()) + 1e-9)).float(),
        library.float(),
    )
    first = _simulate(library, classes, errors, 2000, generator)[0]
    axes = torch.linalg.svd(first, full_matrices=False).Vh[:_COMPONENTS].T.contiguous()
    parts = (_simulate(library, classes, errors, 2000, generator) for _ in range(_MIXTURES // 2000))
    features, fractions, p = map(torch.cat, zip(*((_features(x @ axes), a, q) for x, a, q in parts), strict=True))
    spread = features.std(0).clamp(min=1e-6)
    fixed, weights = [torch.diag(1 / spread), -features.mean(0) / spread], []
    sizes = (features.shape[1], _WIDTH, _WIDTH, _WIDTH, 3 * fractions.shape[1] + 1)
    for before, after in zip(sizes, sizes[1:], strict=False):
        weights += [
            torch.randn(before, after, generator=generator, dtype=torch.float32) / before**0.5,
            features.new_zeros(after),
        ]
    optimizer = torch.optim.Adam([w.requires_grad_() for w in weights], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 5e-3, _PASSES * -(-len(features) // _BATCH), pct_start=0.15
    )
    tail, losses = (1 - confidence) / 2, []
    for _ in range(_PASSES):
        total = 0.0
        for rows in torch.randperm(len(features), generator=generator).split(_BATCH):
            with torch.enable_grad():
                found, scattering, (low, high) = _predict(fixed + weights, features[rows])
                under, over = fractions[rows] - low, high - fractions[rows]
                pinball = tail * (under + over) + (-under).relu() + (-over).relu()
                loss = ((found - fractions[rows]).abs() + pinball).mean() + (scattering - p[rows]).square().mean()
                optimizer.zero_grad()
                loss.backward()
            optimizer.step()
            schedule.step()
            total += float(loss.detach()) * len(rows) / len(features)
        losses.append(total)
    return Cover(
        axes, [w.detach() for w in fixed + weights], float(torch.special.ndtri(torch.tensor(1 - tail)))
    ), losses
