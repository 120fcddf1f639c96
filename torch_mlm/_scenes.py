"""Synthetic scenes whose truth is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage, special

from ._common.errors import InputError
from ._common.tensors import as_tensor, host_default
from ._models import MixingModel, Physics, Unknown, make_model, shape_of
from ._models.checks import check_output

_LAYOUTS = ("random", "smooth", "patches")
_USUAL_COUNT = 4  # Of endmembers, as in the paper's scene.
_SMOOTH_OVER = 8  # Pixels: the standard deviation of the blur that makes a smooth field.
_PIXELS_IN_PATCH = 400  # On average.
_ROOM_ABOVE_EVEN = 1.2  # With a cap nearer than this factor to even abundances, nearly every draw would be rejected.
_PIXELS_MIXED_AT_ONCE = 4096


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
    endmembers: ArrayLike | None = None,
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
        raise InputError(f"layout is {layout!r}. Choose one of {', '.join(_LAYOUTS)}.")
    if layout == "smooth" and (max_abundance < 1 or per_pixel):
        raise InputError("Smooth fields take no max_abundance or per_pixel. Use another layout.")
    physics = make_model(model, hapke=hapke, illumination=illumination)
    rng = np.random.default_rng(seed)
    E = _choose_spectra(rng, endmembers, n_endmembers, bands)
    check_output(physics, torch.from_numpy(E))

    # A seed must give the same scene in every release, so the order of these draws is fixed.
    if layout == "smooth":
        ground = _smooth_ground(rng, shape, len(E))
    else:
        ground = _random_ground(rng, math.prod(shape), len(E), per_pixel or len(E), max_abundance)
    if layout == "patches":
        ground = _in_patches(rng, ground, shape)
    A = ground.abundances
    is_target = rng.permutation(len(A)) < targets
    A[is_target] = np.eye(len(E))[A[is_target].argmin(1)]
    unknowns = {}
    for name, unknown in physics.unknowns.items():
        if name == "probability":
            values = max_probability * _stretch(ground.scattering, unknown)
        else:
            values = _draw_unknown(ground, unknown, len(E))
        values[is_target] = unknown.start
        unknowns[name] = values

    X = _mix(physics, E, A, unknowns)
    noise = 0.0 if snr is None else float(np.sqrt(np.mean(X**2) / 10 ** (snr / 10)))
    X += rng.normal(0, noise, X.shape)

    def as_image(values: np.ndarray) -> np.ndarray:
        return values.reshape((*shape, *values.shape[1:]))

    maps = {name: as_image(values) for name, values in unknowns.items()}
    probability = maps.get("probability", np.zeros(shape))
    return Scene(as_image(X), E, as_image(A), probability, as_image(is_target), noise, maps)


def _mix(physics: Physics, E: np.ndarray, A: np.ndarray, unknowns: dict[str, np.ndarray]) -> np.ndarray:
    z = physics.join(torch.from_numpy(A), {name: torch.from_numpy(values) for name, values in unknowns.items()})
    tiles = [physics.spectra(torch.from_numpy(E), tile).detach() for tile in z.split(_PIXELS_MIXED_AT_ONCE)]
    return torch.cat(tiles).numpy()


# The spectra.


def _choose_spectra(rng: np.random.Generator, library: ArrayLike | None, m: int | None, bands: int) -> np.ndarray:
    if library is None:
        return np.stack([_mineral_spectrum(rng, bands) for _ in range(m or _USUAL_COUNT)])
    E = as_tensor(library).detach().cpu().double().numpy().copy()
    return E if m in (None, len(E)) else E[rng.choice(len(E), m, replace=False)]


def _mineral_spectrum(rng: np.random.Generator, bands: int) -> np.ndarray:
    """An arched continuum with an absorption edge and five absorption bands, along an axis x from 0 to 1."""
    x = np.linspace(0, 1, bands)
    height = rng.uniform(0.35, 0.9)
    arch = rng.uniform(0, 0.5)
    summit = rng.random()
    spectrum = height * (1 - arch * (x - summit) ** 2)

    edge_depth = rng.uniform(0, 0.85)
    edge = rng.uniform(0.02, 0.3)
    edge_width = 0.04
    spectrum *= 1 - edge_depth * special.expit((edge - x) / edge_width)

    for _ in range(5):
        centre = rng.uniform(0, 1)
        width = rng.uniform(0.01, 0.1)
        depth = rng.uniform(0.1, 0.55)
        spectrum *= 1 - depth * np.exp(-0.5 * ((x - centre) / width) ** 2)
    return spectrum


# The layouts.


class _Terrain(NamedTuple):
    """The n pixels of one layout. Its maps are uniform from 0 to 1 at each pixel."""

    abundances: np.ndarray  # (n, m)
    scattering: np.ndarray  # (n,): the map that becomes P
    draw_map: Callable[[], np.ndarray]  # draws another map (n,) in the same layout


def _random_ground(rng: np.random.Generator, n: int, m: int, per_pixel: int, highest: float) -> _Terrain:
    """Abundances are uniform on a face of the simplex, and are drawn again wherever one is above `highest`."""
    present = min(per_pixel, m)
    if highest < min(1.0, _ROOM_ABOVE_EVEN / present):
        raise InputError(f"{present} abundances can hardly sum to one below {highest}. Raise max_abundance.")
    A = np.empty((n, m))
    todo = np.arange(n)
    while len(todo):
        amounts = rng.exponential(size=(len(todo), m))
        amounts *= rng.random((len(todo), m)).argsort(1) < present
        A[todo] = amounts / amounts.sum(1, keepdims=True)
        todo = todo[A[todo].max(1) > highest]
    return _Terrain(A, rng.random(n), lambda: rng.random(n))


def _smooth_ground(rng: np.random.Generator, shape: tuple[int, ...], m: int) -> _Terrain:
    def draw_map() -> np.ndarray:
        values = ndimage.gaussian_filter(rng.normal(size=shape), _SMOOTH_OVER, mode="wrap").ravel()
        return special.ndtr((values - values.mean()) / (values.std() or 1))

    scattering = draw_map()
    # Exponential amounts, over their sum, are uniform on the simplex.
    amounts = -np.log(np.stack([draw_map() for _ in range(m)], 1))
    return _Terrain(amounts / amounts.sum(1, keepdims=True), scattering, draw_map)


def _in_patches(rng: np.random.Generator, ground: _Terrain, shape: tuple[int, ...]) -> _Terrain:
    """Each pixel takes the values of the nearest of a few random ones."""
    n = math.prod(shape)
    is_centre = (rng.permutation(n) < max(2, n // _PIXELS_IN_PATCH)).reshape(shape)
    places = ndimage.distance_transform_edt(~is_centre, return_distances=False, return_indices=True)
    nearest = np.ravel_multi_index(tuple(places), shape).ravel()
    return _Terrain(ground.abundances[nearest], ground.scattering[nearest], lambda: ground.draw_map()[nearest])


# The mixing model's own unknowns.


def _draw_unknown(ground: _Terrain, unknown: Unknown, m: int) -> np.ndarray:
    at_a_pixel = shape_of(unknown, m)
    maps = np.array([ground.draw_map() for _ in range(math.prod(at_a_pixel))])
    return _stretch(maps.T, unknown).reshape(len(ground.abundances), *at_a_pixel)


def _stretch(uniform: np.ndarray, unknown: Unknown) -> np.ndarray:
    """From the range 0 to 1 to the unknown's typical one. A point near its start stands in for an infinite bound."""
    if unknown.typical:
        low, high = unknown.typical
    else:
        low = unknown.low if math.isfinite(unknown.low) else unknown.start - 0.5
        high = unknown.high if math.isfinite(unknown.high) else unknown.start + 0.5
    return low + (high - low) * uniform
