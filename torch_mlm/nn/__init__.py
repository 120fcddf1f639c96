"""Layers and losses that put the multilinear model into deep networks. See docs/networks.md."""

from ._decoder import MultilinearDecoder, projected
from ._encoder import SpectralEncoder
from ._heads import MixtureHead
from ._layer import UnmixingLayer
from ._losses import reconstruction_error, simplex_volume, spectral_angle

__all__ = [
    "MixtureHead",
    "MultilinearDecoder",
    "SpectralEncoder",
    "UnmixingLayer",
    "projected",
    "reconstruction_error",
    "simplex_volume",
    "spectral_angle",
]
