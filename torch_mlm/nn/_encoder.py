"""From spectra to features, and from features to A and P."""

import torch
from torch import Tensor, nn

from .._math.noise import band_variances
from .._math.scores import unit_length
from .._math.subspace import principal_axes
from .._math.tensors import at_least_single, host_default
from ._axes import channels_last

_COMPONENTS = 16
_FADING = 4.0  # In standard deviations of the noise: the brightness below which a shape fades out.
_DARK = 1e-3  # The reflectance below which brightness no longer counts.


class MixtureHead(nn.Module):
    """Any features (..., features) to abundances (..., m) on the simplex and a probability (...) in [0, 1].

    `dim` is the axis of the features, and of the abundances.

    >>> A, P = MixtureHead(16, 3, dim=1)(torch.randn(2, 16, 8, 8))
    >>> A.shape, P.shape
    (torch.Size([2, 3, 8, 8]), torch.Size([2, 8, 8]))
    """

    def __init__(self, features: int, n_endmembers: int, dim: int = -1) -> None:
        super().__init__()
        self.linear, self.dim = nn.Linear(features, n_endmembers + 1), dim

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        logits = self.linear(channels_last(features, self.dim, "features", self.linear.in_features))
        logits = logits.to(self.linear.weight.dtype)  # Under autocast, half precision would not sum to one.
        return logits[..., :-1].softmax(-1).movedim(-1, self.dim), logits[..., -1].sigmoid()


class SpectralEncoder(nn.Module):
    """Spectra (..., bands) to features (..., features), from each spectrum's shape and brightness.

    Args:
        context: how many pixels to each side are also looked at. Above 0 the input is an image, and its last two axes
            other than `dim` are rows and columns.
        dim: the axis of the bands, and of the features.

    >>> SpectralEncoder(50, 32, context=1)(torch.rand(8, 8, 50)).shape
    torch.Size([8, 8, 32])
    """

    used: Tensor
    centre: Tensor
    basis: Tensor
    faint: Tensor

    def __init__(self, bands: int, features: int = 96, context: int = 0, dim: int = -1) -> None:
        super().__init__()
        size, self.dim = min(bands, _COMPONENTS), dim
        frequencies = torch.outer(torch.arange(bands) + 0.5, torch.arange(size) * torch.pi / bands)
        self.register_buffer("used", torch.ones(bands))
        self.register_buffer("centre", torch.zeros(bands))
        self.register_buffer("basis", frequencies.cos())
        self.register_buffer("faint", torch.tensor(_DARK))
        self.first = nn.Linear(size + 2, features)
        self.hidden = nn.ModuleList(nn.Linear(features, features) for _ in range(2))
        self.neighbours = None
        if context:
            self.neighbours = nn.Conv2d(size + 2, features, 2 * context + 1, padding=context, padding_mode="replicate")
            nn.init.zeros_(self.neighbours.weight)  # It starts as the per-pixel encoder.

    @torch.no_grad()
    @host_default()
    def calibrate(self, pixels: Tensor) -> None:
        """Whiten shapes by the principal components of typical pixels (n, bands). Bands of zeros become unused."""
        X = channels_last(pixels, -1, "pixels", len(self.used)).reshape(-1, len(self.used)).cpu().double()
        weights = X.square().sum(1, keepdim=True) / X.square().sum()  # A dark pixel's shape is mostly noise.
        centre = (weights * unit_length(X)).sum(0)
        deviations = (unit_length(X) - centre) * weights.sqrt()
        axes = principal_axes(deviations.T @ deviations, self.basis.shape[1])
        spread = (deviations @ axes).norm(dim=0)
        self.used.copy_(X.any(0))
        self.faint.copy_(_FADING * band_variances(X[:, X.any(0)]).mean().sqrt().clamp(1e-4, 0.01))
        self.centre.copy_(centre)
        self.basis.copy_(axes / (spread + 10 * spread[-1].minimum(0.01 * spread[0]) + 1e-6))

    def forward(self, spectra: Tensor) -> Tensor:
        X = torch.where(self.used > 0, channels_last(spectra, self.dim, "spectra", len(self.used)), 0)
        level = at_least_single(X).norm(dim=-1, keepdim=True) / len(self.used) ** 0.5
        shape = torch.asinh(
            ((unit_length(X) - self.centre) * (level**2 / (level**2 + self.faint**2)).to(X.dtype)) @ self.basis
        )
        inputs = torch.cat(
            [shape, (4 * level - 1).to(shape.dtype), (0.5 * (level + _DARK).log() + 1).to(shape.dtype)], -1
        )
        features = self.first(inputs)
        if self.neighbours is not None:
            if X.dim() < 3:
                raise ValueError(
                    f"With context, the encoder needs rows and columns, but got shape {tuple(spectra.shape)}."
                )
            images = inputs.reshape(-1, *inputs.shape[-3:]).movedim(-1, 1)
            features = features + self.neighbours(images).movedim(1, -1).reshape(features.shape)
        for layer in self.hidden:
            features = features + layer(nn.functional.silu(features))
        return features.movedim(-1, self.dim)
