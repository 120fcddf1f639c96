"""What field plots add to the physical fractions: a kernel regression of their errors, and the error that is left."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._common.tensors import widest
from .._models.projections import project_abundances
from .._solvers.cover_network import CoverNetwork

_NEAR = 20.0  # nm. Landsat's sensors pair their bands within this, but for the near infrared.
_MOST_UNMATCHED = 0.2  # The share of either list of bands that may have none of the other near it.

_DARK = 0.05  # Added to a pixel's brightness, so that the noise of a dark pixel is not taken for its shape.
_EDGE_VARIANCE = 0.1  # Errors vary as f (1 − f) does, plus this much, which is left where a fraction f is 0 or 1.
_LARGEST_ERROR = 0.5  # No fraction has a larger standard deviation.
_TRACE = 1e-6  # Of each unmeasured material, so that the rest can be shared where the physics sees none of them.
_PIXELS_AT_ONCE = 1024  # Their distances to the centres then stay in the CPU's cache.


def are_alike(wavelengths: np.ndarray, others: np.ndarray) -> bool:
    """Whether the spectra of two lists of bands can stand for each other."""
    is_near = np.abs(wavelengths[:, None] - others) <= _NEAR
    return bool(min(is_near.any(0).mean(), is_near.any(1).mean()) >= 1 - _MOST_UNMATCHED)


def interpolation(source: np.ndarray, target: np.ndarray) -> Tensor:
    """(source, target): the matrix that takes spectra from one list of wavelengths to another."""
    order = source.argsort()
    rows = [np.interp(target, source[order], band[order]) for band in np.eye(len(source))]
    return torch.from_numpy(np.array(rows))


class Corrected(NamedTuple):
    fractions: Tensor  # (n, m), on the simplex
    error: Tensor  # (n, m), a standard deviation


class Position(NamedTuple):
    """Where pixels lie in the space in which they are compared with the plots."""

    coordinates: Tensor  # (n, dimensions)
    height: Tensor  # (n,): the squared distance above that space, from the shapes that no plot has


class Embedding(nn.Module):
    """Places a pixel by the principal components of its shape, by its brightness and by its physical fractions."""

    mean_shape: Tensor  # (bands,)
    axes: Tensor  # (bands, components), orthonormal
    scales: Tensor  # (components + 1 + m,)

    def __init__(self, mean_shape: Tensor, axes: Tensor, scales: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean_shape", mean_shape)
        self.register_buffer("axes", axes)
        self.register_buffer("scales", scales)

    def forward(self, X: Tensor, physical: Tensor) -> Position:
        shape, brightness = shape_and_brightness(X)
        shape = shape - self.mean_shape.to(X)
        components = shape @ self.axes.to(X)
        scales = self.scales.to(X)
        left = (shape.square().sum(1) - components.square().sum(1)).clamp(min=0)
        return Position(torch.cat([components, brightness, physical], 1) * scales, left * scales[0] ** 2)


class Correction(nn.Module):
    """From pixels (n, bands) and the solver's fractions (n, m) to `Corrected`, differentiable by both.

    A measured material's fraction is `trust` times the physical one, plus `bias`, plus `weights` times the pixel's
    likeness to each of the `centres`, which are plots. The other materials share the rest as the physics has them.
    """

    centres: Tensor  # (centres, dimensions)
    measured: Tensor  # (k,): the numbers of the materials that the plots give
    trust: Tensor  # from 0 to 1
    bias: Tensor  # (k,)
    weights: Tensor  # (centres, k)
    reach: Tensor  # the squared distance from the nearest centre beyond which errors grow
    variance: Tensor  # (m,): each material's, in units of `relative_variance`
    physical_error: Tensor  # the RMSE at the plots without any of this
    sites: Tensor  # how many independent places the errors were measured at

    def __init__(self, embedding: Embedding, network: CoverNetwork | None, buffers: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.embedding = embedding
        self.network = network
        for name in Correction.__annotations__:
            self.register_buffer(name, buffers[name])

    def forward(self, X: Tensor, solved: Tensor) -> Corrected:
        physical = with_network(solved, self.network, X).to(widest(X.device))
        position = self.embedding(X.to(physical), physical)
        shifts, distances = zip(*map(self._compare, position.coordinates.split(_PIXELS_AT_ONCE)), strict=True)
        novelty = torch.cat(distances) + position.height.detach()
        measured = self.measured.to(X.device)
        estimate = self.trust.to(physical) * physical[:, measured] + torch.cat(shifts)
        fractions = on_simplex(estimate, physical, measured)
        relative = relative_variance(fractions.detach(), novelty, self.reach.to(physical))
        error = (self.variance.to(physical) * relative).sqrt().clamp(max=_LARGEST_ERROR)
        return Corrected(fractions.to(X.dtype), error.to(X.dtype))

    def _compare(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """What the plots add to each measured fraction, and the squared distance to the nearest centre."""
        likenesses = kernel_between(points, self.centres.to(points))
        shift = torch.addmm(self.bias.to(points), likenesses, self.weights.to(points))
        return shift, squared_distance_of(likenesses.detach().amax(1))

    def content(self) -> dict[str, Any]:
        return {
            "embedding": self.embedding.state_dict(),
            "network": None if self.network is None else self.network.state_dict(),
        } | dict(self.named_buffers(recurse=False))

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Correction":
        """From `content`, perhaps with lists in place of its tensors."""
        embedding = Embedding(**_tensors(content["embedding"], torch.float64))
        network = content["network"] and CoverNetwork.from_state(_tensors(content["network"], torch.float32))
        buffers = _tensors({name: content[name] for name in cls.__annotations__}, torch.float64)
        return cls(embedding, network, buffers | {"measured": buffers["measured"].long()})


def _tensors(lists: Mapping[str, Any], dtype: torch.dtype) -> dict[str, Tensor]:
    return {name: torch.as_tensor(values, dtype=dtype, device="cpu") for name, values in lists.items()}


def with_network(solved: Tensor, network: CoverNetwork | None, X: Tensor) -> Tensor:
    """The physical fractions. The solver and the network err in different ways, so their mean beats both."""
    if network is None:
        return solved
    return (solved + network(X).z[:, :-1]) / 2


def shape_and_brightness(X: Tensor) -> tuple[Tensor, Tensor]:
    """(n, bands), and a logarithm (n, 1)."""
    brightness = X.norm(dim=1, keepdim=True) / X.shape[1] ** 0.5 + _DARK
    return X / brightness, brightness.log()


def kernel_between(points: Tensor, centres: Tensor) -> Tensor:
    """(points, centres): the rational quadratic kernel 1 / (1 + |p − c|²), whose denominators are one product."""
    left = torch.cat([points, points.square().sum(1, keepdim=True), torch.ones_like(points[:, :1])], 1)
    right = torch.cat([-2 * centres, torch.ones_like(centres[:, :1]), 1 + centres.square().sum(1, keepdim=True)], 1)
    return (left @ right.T).reciprocal_()


def squared_distance_of(likeness: Tensor) -> Tensor:
    return 1 / likeness - 1


def on_simplex(estimate: Tensor, physical: Tensor, measured: Tensor) -> Tensor:
    """All the fractions (..., n, m), from an estimate (..., n, k) of the measured ones and the physical ones (n, m)."""
    if len(measured) == physical.shape[1]:
        return project_abundances(estimate)
    shares = project_abundances(torch.cat([estimate, 1 - estimate.sum(-1, keepdim=True)], -1))
    others = (physical + _TRACE).index_fill(1, measured, 0)
    fractions = shares[..., -1:] * others / others.sum(1, keepdim=True)
    return fractions.index_copy(-1, measured, shares[..., :-1])


def relative_variance(fractions: Tensor, squared_distance: Tensor, reach: Tensor) -> Tensor:
    """Errors are largest in the middle of a fraction's range, and grow with the distance from the plots."""
    novelty = (squared_distance / reach).clamp(min=1)
    return (fractions * (1 - fractions) + _EDGE_VARIANCE) * novelty.unsqueeze(1)
