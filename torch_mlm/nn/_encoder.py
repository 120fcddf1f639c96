"""From spectra to features."""

import torch
from torch import Tensor, nn

from .._common.band_noise import band_variances
from .._common.errors import InputError
from .._common.geometry import principal_axes, unit_length
from .._common.tensors import at_least_single, host_default
from ._axes import channels_last

_COMPONENTS = 16  # Of a spectrum's shape. Further ones hold little but noise.
_FADING = 4.0  # In standard deviations of the noise: the brightness below which a shape fades out.
_DARK = 1e-3  # The reflectance below which brightness no longer counts.
_NOISE_RANGE = (1e-4, 0.01)  # The standard deviations that a sensor's noise plausibly has.
_HIDDEN_LAYERS = 2


class SpectralEncoder(nn.Module):
    """Spectra (..., bands) to features (..., features), from each spectrum's shape and brightness.

    Args:
        context: how many pixels to each side are also looked at. Above 0 the input is an image, and its last two axes
            other than `dim` are rows and columns.
        dim: the axis of the bands, and of the features.

    >>> SpectralEncoder(50, 32, context=1)(torch.rand(8, 8, 50)).shape
    torch.Size([8, 8, 32])
    """

    used: Tensor  # (bands,): 1 for a band that is looked at, and otherwise 0
    centre: Tensor  # (bands,): the mean shape, where a shape is a spectrum of unit length
    basis: Tensor  # (bands, components): the axes along which shapes are measured
    faint: Tensor  # the brightness at which a shape counts half

    def __init__(self, bands: int, features: int = 96, context: int = 0, dim: int = -1) -> None:
        super().__init__()
        self.dim = dim
        components = min(bands, _COMPONENTS)
        inputs = components + 2  # The brightness enters twice: as it is, and by its logarithm.
        self.register_buffer("used", torch.ones(bands))
        self.register_buffer("centre", torch.zeros(bands))
        self.register_buffer("basis", _cosine_basis(bands, components))
        self.register_buffer("faint", torch.tensor(_DARK))
        self.first = nn.Linear(inputs, features)
        self.hidden = nn.ModuleList(nn.Linear(features, features) for _ in range(_HIDDEN_LAYERS))
        self.neighbours = None
        if context:
            self.neighbours = nn.Conv2d(inputs, features, 2 * context + 1, padding=context, padding_mode="replicate")
            nn.init.zeros_(self.neighbours.weight)  # It starts as the per-pixel encoder.

    @torch.no_grad()
    @host_default()
    def calibrate(self, pixels: Tensor) -> None:
        """Whiten shapes by the principal components of typical pixels (n, bands). Bands of zeros become unused."""
        bands, components = self.basis.shape
        X = channels_last(pixels, -1, "pixels", bands).reshape(-1, bands).cpu().double()
        used = X.any(0)
        noise = band_variances(X[:, used]).mean().sqrt().clamp(*_NOISE_RANGE)

        shapes = unit_length(X)
        weights = X.square().sum(1, keepdim=True) / X.square().sum()  # A dark pixel's shape is mostly noise.
        centre = (weights * shapes).sum(0)
        deviations = (shapes - centre) * weights.sqrt()
        axes = principal_axes(deviations.T @ deviations, components)
        spread = (deviations @ axes).norm(dim=0)
        # The weakest axis shows the noise, unless it has over 1% of the strongest one's spread. An axis is whitened
        # only as far as it stands ten times above that noise.
        floor = 10 * spread[-1].minimum(0.01 * spread[0])

        self.used.copy_(used)
        self.faint.copy_(_FADING * noise)
        self.centre.copy_(centre)
        self.basis.copy_(axes / (spread + floor + 1e-6))

    def forward(self, spectra: Tensor) -> Tensor:
        X = channels_last(spectra, self.dim, "spectra", len(self.used))
        if self.neighbours is not None and X.dim() < 3:
            raise InputError(f"With context, the encoder needs rows and columns, but got shape {tuple(spectra.shape)}.")
        inputs = self._shape_and_brightness(torch.where(self.used > 0, X, 0))
        features = self.first(inputs)
        if self.neighbours is not None:
            images = inputs.reshape(-1, *inputs.shape[-3:]).movedim(-1, 1)
            features = features + self.neighbours(images).movedim(1, -1).reshape(features.shape)
        for layer in self.hidden:
            features = features + layer(nn.functional.silu(features))
        return features.movedim(-1, self.dim)

    def _shape_and_brightness(self, X: Tensor) -> Tensor:
        """The network's inputs (..., components + 2), each of about unit size."""
        brightness = at_least_single(X).norm(dim=-1, keepdim=True) / len(self.used) ** 0.5
        visibility = brightness**2 / (brightness**2 + self.faint**2)
        deviation = (unit_length(X) - self.centre) * visibility.to(X.dtype)
        shape = torch.asinh(deviation @ self.basis)  # asinh tames outliers.
        # Both are near 0 at a usual reflectance of 0.15 to 0.25.
        linear = 4 * brightness - 1
        logarithmic = 0.5 * (brightness + _DARK).log() + 1
        return torch.cat([shape, linear.to(shape.dtype), logarithmic.to(shape.dtype)], -1)


def _cosine_basis(bands: int, components: int) -> Tensor:
    """The slowest waves of the cosine transform, which suit any smooth spectra until `calibrate` has seen some."""
    return torch.outer(torch.arange(bands) + 0.5, torch.arange(components) * torch.pi / bands).cos()
