"""Synthetic scenes whose truth is known."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import ndimage, special

from ._math.tensors import as_tensor, host_default
from ._models import MixingModel, Unknown, make_model, shape_of
from ._models.checks import check_output

_LAYOUTS = ("random", "smooth", "patches")


@dataclass(frozen=True)
class Scene:
    """A cube (..., bands) and its truth, as float64 arrays. It can be passed as `reference=`."""

    cube: np.ndarray
    endmembers: np.ndarray
    abundances: np.ndarray
    probability: np.ndarray
    targets: np.ndarray  # (...) bool, True at the one-pixel targets
    noise: float  # the standard deviation
    parameters: dict[str, np.ndarray] = field(default_factory=dict)  # the mixing model's unknowns


@host_default()
def make_scene(
    n_endmembers: int | None = None,
    shape: tuple[int, ...] = (100, 100),
    *,
    endmembers: Any = None,
    bands: int = 224,
    snr: float | None = 40.0,
    max_abundance: float = 1.0,
    max_probability: float = 1.0,
    per_pixel: int | None = None,
    layout: str = "random",
    targets: int = 0,
    seed: int = 0,
    model: str | MixingModel = "multilinear",
    hapke: tuple[float, float] | None = None,
    illumination: bool = False,
) -> Scene:
    """Mix a scene. By default it is the paper's: A uniform on the simplex, P uniform, white noise at 40 dB.

    Args:
        n_endmembers: how many spectra to generate (4 by default), or to draw from `endmembers` (all by default).
        shape: of the image.
        endmembers: spectra (m, bands). Without them, mineral-like spectra of `bands` bands are generated.
        snr: in dB, or None for no noise.
        max_abundance: no abundance is above it.
        max_probability: P is uniform from 0 to this.
        per_pixel: how many materials a pixel holds; all by default.
        layout: "random" pixels, "smooth" fields, or "patches" with sharp borders.
        targets: how many single pixels become a pure material, the one that was rarest there, with P = 0.
        model, hapke, illumination: the physics, as for `unmix`. Each unknown is uniform over its typical range.

    >>> make_scene(3, (20, 30), bands=50).cube.shape
    (20, 30, 50)
    """
    if layout not in _LAYOUTS:
        raise ValueError(f"layout is {layout!r}. Choose one of {', '.join(_LAYOUTS)}.")
    if layout == "smooth" and (max_abundance < 1 or per_pixel):
        raise ValueError("Smooth fields take no max_abundance or per_pixel. Use another layout.")
    rng, n = np.random.default_rng(seed), int(np.prod(shape))
    if endmembers is None:
        E = np.stack([_spectrum(rng, bands) for _ in range(n_endmembers or 4)])
    else:
        E = as_tensor(endmembers).detach().cpu().double().numpy().copy()
        E = E[rng.choice(len(E), n_endmembers, replace=False)] if n_endmembers not in (None, len(E)) else E
    mixing = make_model(model, hapke=hapke, illumination=illumination)
    check_output(mixing, torch.from_numpy(E))
    owner = np.arange(n)
    if layout == "smooth":
        fields = np.stack([_field(rng, shape) for _ in range(len(E) + 1)], 1)
        A, P = -np.log(fields[:, 1:]), fields[:, 0]
        A /= A.sum(1, keepdims=True)
    else:
        A, P = _abundances(rng, n, len(E), per_pixel or len(E), max_abundance), rng.random(n)
    if layout == "patches":
        seeds = (rng.permutation(n) < max(2, n // 400)).reshape(shape)
        nearest = ndimage.distance_transform_edt(~seeds, return_distances=False, return_indices=True)
        owner = np.ravel_multi_index(tuple(nearest), shape).ravel()
        A, P = A[owner], P[owner]
    chosen = rng.permutation(n) < targets
    A[chosen], own = np.eye(len(E))[A[chosen].argmin(1)], {}
    for name, unknown in mixing.unknowns.items():
        tail = shape_of(unknown, len(E))
        drawn = np.empty((math.prod(tail), n))
        for row in drawn:
            row[:] = P if name == "probability" else _field(rng, shape) if layout == "smooth" else rng.random(n)[owner]
        low, high = _typical(unknown)
        own[name] = (low + (high - low) * drawn.T).reshape(n, *tail) * (max_probability if name == "probability" else 1)
        own[name][chosen] = unknown.start
    z = mixing.join(torch.from_numpy(A), {name: torch.from_numpy(values) for name, values in own.items()})
    X = torch.cat([mixing.spectra(torch.from_numpy(E), tile).detach() for tile in z.split(4096)]).numpy()
    noise = 0.0 if snr is None else float(np.sqrt(np.mean(X**2) / 10 ** (snr / 10)))
    X += rng.normal(0, noise, X.shape)
    maps = {name: values.reshape(*shape, *values.shape[1:]) for name, values in own.items()}
    P = maps.get("probability", np.zeros(shape))
    return Scene(X.reshape(*shape, -1), E, A.reshape(*shape, -1), P, chosen.reshape(shape), noise, maps)


def _typical(unknown: Unknown) -> tuple[float, float]:
    ends = (unknown.low, unknown.start - 0.5), (unknown.high, unknown.start + 0.5)
    low, high = unknown.typical or (bound if math.isfinite(bound) else near for bound, near in ends)
    return low, high


def _spectrum(rng: np.random.Generator, bands: int) -> np.ndarray:
    """A sloping continuum with an absorption edge and a few absorption bands."""
    x = np.linspace(0, 1, bands)
    level = rng.uniform(0.35, 0.9) * (1 - rng.uniform(0, 0.5) * (x - rng.random()) ** 2)
    level *= 1 - rng.uniform(0, 0.85) * special.expit((rng.uniform(0.02, 0.3) - x) / 0.04)
    for centre, width, depth in rng.uniform([0, 0.01, 0.1], [1, 0.1, 0.55], (5, 3)):
        level *= 1 - depth * np.exp(-0.5 * ((x - centre) / width) ** 2)
    return level


def _field(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Uniform on (0, 1) at each pixel, and correlated over about eight pixels."""
    values = ndimage.gaussian_filter(rng.normal(size=shape), 8, mode="wrap").ravel()
    return special.ndtr((values - values.mean()) / (values.std() or 1))


def _abundances(rng: np.random.Generator, n: int, m: int, present: int, highest: float) -> np.ndarray:
    if highest < min(1.0, 1.2 / min(present, m)):
        raise ValueError(f"{min(present, m)} abundances can hardly sum to one below {highest}. Raise max_abundance.")
    A, todo = np.empty((n, m)), np.arange(n)
    while len(todo):
        drawn = rng.exponential(size=(len(todo), m)) * (rng.random((len(todo), m)).argsort(1) < present)
        A[todo] = drawn / drawn.sum(1, keepdims=True)
        todo = todo[A[todo].max(1) > highest]
    return A
