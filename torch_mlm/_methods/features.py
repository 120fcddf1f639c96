"""`method="features"`: minerals by their absorption features. The continuum, and what all pixels share, go free."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.errors import InputError, flag
from .._common.geometry import unit_length
from .._common.tensors import widest
from .._models import LINEAR, Physics
from .._models.continuum import (
    FEWEST_BANDS,
    WIDEST_BAND,
    band_width,
    continuum_basis,
    features_of,
    shows_features,
    spectra_from,
)
from .._solvers.gradients import with_gradients
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Convergence, Problem
from .._solvers.threads import serial_torch
from .base import Method, Shapes
from .gauge import unexplained
from .minerals import (
    FEWEST_PIXELS,
    MOST_MINERALS,
    ChosenMineral,
    Variation,
    choose_minerals,
    minerals_of,
    shared_pattern,
)
from .options import KNOWN_SPECTRA, MethodOptions
from .records import Bands, Given, Materials
from .watch import Watch

_DARKEST = 1e-4
_LEAST_GAP = 1e-6  # nm. Two detectors may share a wavelength.


_REMAINDER = "featureless"
_RUNNERS_UP = 3
_SURE_GAIN = 16.0  # A pixel is classified if its minerals explain so many times the noise's variance, as 4σ does,
_LEAST_EXPLAINED = 0.5  # and this share of its features beyond the noise.
_LIKE_A_MINERAL = 0.9  # The correlation from which the shared pattern is said to resemble a spectrum,
_NOTICEABLE = 0.05  # if it would be this abundance of it.


class Features(Method):
    """The last endmember is the featureless remainder."""

    name = "features"
    takes = (*KNOWN_SPECTRA, "select")
    refusal = "The method features has no {}. Leave it out, or use the method auto."
    tied_to_scene = "the pattern that its pixels share cannot follow"
    shared: Tensor  # (bands,), a factor of every pixel
    feature_noise: Tensor  # the variance of a pixel's features in any one direction
    runners_up: Tensor | None  # (selected minerals, 3, bands): the spectra of each one's rivals, or NaN for none

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__(options, LINEAR, bands)
        _require_narrow_bands(bands)
        assert bands.used_wavelengths is not None
        self._wavelengths = torch.from_numpy(bands.used_wavelengths)
        self._basis = continuum_basis(bands.used_wavelengths)
        self.register_buffer("runners_up", None)

    @serial_torch()
    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        X = X.double()
        library = features_of(given.unclipped, self._basis)
        classes = given.known.classes or minerals_of(given.known.names)
        variation = Variation.of(X, self._basis)
        rows = list(range(len(library)))
        if self.options.select is not None or len(library) > MOST_MINERALS:
            rows = self._select(library, variation, given, classes)

        self.register_buffer("shared", shared_pattern(X, library[rows], self._basis, variation.noise))
        self.register_buffer("feature_noise", X.new_tensor(variation.noise))
        remainder = X.mean().expand(1, X.shape[1])
        self.set_endmembers(torch.cat([given.unclipped[rows], remainder]), given.dtype)
        self.materials = Materials(
            names=[*(given.known.names[row] for row in rows), _REMAINDER],
            classes=[*(classes[row] for row in rows), _REMAINDER],
            held=len(rows) + 1,
            library_index=None if len(rows) == len(library) else [*rows, -1],
        )
        if len(X) >= FEWEST_PIXELS:
            self._tell_of_even_cover(library, classes)

    def _select(self, library: Tensor, variation: Variation, given: Given, classes: list[str]) -> list[int]:
        wanted = self.options.select if isinstance(self.options.select, int) else None
        chosen, are_clear = choose_minerals(library, variation, wanted)
        self._give_evidence(chosen, library, given, classes)
        self.account.reason = f"Of the {len(library):,} given, these account for how the scene's features vary."
        if not chosen:
            self.account.remarks.warn("No spectrum of the library shows in the scene's features, beyond the noise.")
        elif not are_clear:
            self.account.remarks.advise(
                "The names are in doubt: more of the features' variation is left than these minerals account for. "
                f"Narrow {flag('bands')} to where they absorb, such as 2000-2460nm, and check {flag('shift')}."
            )
        return [choice.row for choice in chosen]

    def _give_evidence(self, chosen: list[ChosenMineral], library: Tensor, given: Given, classes: list[str]) -> None:
        rivals = [_runners_up(choice.row, library, classes) for choice in chosen]
        self.account.evidence["minerals"] = [
            {
                "mineral": classes[choice.row],
                "spectrum": given.known.names[choice.row],
                "support": choice.support,
                "runners-up": ", ".join(classes[row] for row in rows),
            }
            for choice, rows in zip(chosen, rivals, strict=True)
        ]
        if chosen:
            self.runners_up = library.new_full((len(chosen), _RUNNERS_UP, self.bands.count), torch.nan)
            for spectra, rows in zip(self.runners_up, rivals, strict=True):
                spectra[: len(rows)] = given.unclipped[rows]

    def _tell_of_even_cover(self, library: Tensor, classes: list[str]) -> None:
        pattern = features_of(self.shared, self._basis)
        correlations = unit_length(library) @ unit_length(pattern)
        best = int(correlations.argmax())
        if correlations[best] >= _LIKE_A_MINERAL and pattern.norm() >= _NOTICEABLE * library[best].norm():
            self.account.remarks.warn(
                f"All the pixels share a pattern that resembles {classes[best]}, and it was taken off. If that covers "
                "the whole scene evenly, the maps show only what a pixel has beyond the least. Include other ground."
            )

    def outputs(self) -> Shapes:
        own: Shapes = {"dominant": (), "absorption_position": (), "absorption_depth": ()}
        return super().outputs() | own | {"continuum": (len(self._basis),)}

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        X = X.to(widest(X.device))
        basis, shared = self._basis.to(X), self.shared.to(X)
        corrected = X / shared
        features = features_of(corrected, basis)
        minerals = features_of(self.endmembers_for(X), basis)
        with torch.no_grad():
            abundances = solve_pixels(Problem(LINEAR, features, minerals), convergence=convergence).z
        if features.requires_grad or minerals.requires_grad:
            abundances = with_gradients(Problem(LINEAR, features, minerals), abundances)

        continuum = corrected @ basis.T
        fitted = abundances @ minerals
        rmse = (shared * spectra_from(continuum, fitted, basis) - X).norm(dim=1) / X.shape[1] ** 0.5
        with torch.no_grad():
            absorption = strongest_absorption(corrected, self._wavelengths)
            return self.named(abundances) | {
                "abundances": abundances,
                "rmse": rmse,
                "unexplained": unexplained(X, rmse, self.account.floor),
                "continuum": continuum,
                "dominant": self._dominant(abundances, features, fitted),
                "absorption_position": absorption.position,
                "absorption_depth": absorption.depth,
            }

    def _dominant(self, abundances: Tensor, features: Tensor, fitted: Tensor) -> Tensor:
        """The number of each pixel's most abundant class of minerals, from 1, or 0 where they do not account for it."""
        *minerals, _ = self.materials.class_names
        if not minerals:
            return torch.zeros_like(abundances[:, 0])
        members = abundances.new_tensor([[own == name for name in minerals] for own in self.materials.classes or ()])
        noise = self.feature_noise.to(features)
        whole = features.square().sum(1)
        explained = whole - (features - fitted).square().sum(1)
        beyond_noise = whole - noise * (features.shape[1] - len(self._basis))
        fits = (explained > _SURE_GAIN * noise) & (explained > _LEAST_EXPLAINED * beyond_noise)
        return (((abundances @ members).argmax(1) + 1) * fits).to(abundances)

    @property
    def bytes_per_pixel(self) -> int:
        return 8 * 8 * self.bands.count  # Several spectra of it in float64.

    def spectra(self) -> dict[str, np.ndarray]:
        arrays = super().spectra() | {"shared_pattern": self.bands.widen(self.shared.unsqueeze(0))[0]}
        if self.runners_up is not None:
            arrays["runners_up"] = self.bands.widen(self.runners_up.flatten(0, 1))
        return arrays


def _runners_up(row: int, library: Tensor, classes: list[str]) -> list[int]:
    """Of the other minerals whose features are most like this row's, the best row of each."""
    best: dict[str, int] = {}
    for other in (unit_length(library) @ library[row]).argsort(descending=True).tolist():
        if classes[other] != classes[row]:
            best.setdefault(classes[other], other)
    return list(best.values())[:_RUNNERS_UP]


def _require_narrow_bands(bands: Bands) -> None:
    wavelengths = bands.used_wavelengths
    if wavelengths is None:
        raise InputError(
            f"The method features needs the bands' wavelengths, to tell features from the continuum, and the cube "
            f"lists none. Set {flag('wavelengths')}."
        )
    widths = None if bands.widths is None else bands.widths[bands.used]
    if not shows_features(wavelengths, widths):
        raise InputError(
            f"The bands are too broad or too few for the method features: {len(wavelengths)} are used, about "
            f"{band_width(wavelengths, widths):.0f} nm wide or apart. Minerals' features need {FEWEST_BANDS} or more, "
            f"of at most {WIDEST_BAND:g} nm. Use more bands, or the method auto."
        )


class _Absorption(NamedTuple):
    position: Tensor  # (n,), in nm
    depth: Tensor  # (n,), as a share of the hull


def strongest_absorption(X: Tensor, wavelengths: Tensor) -> _Absorption:
    """Of spectra (n, bands). A parabola through the deepest band and its neighbours places it between the bands."""
    wavelengths, rising = wavelengths.to(X).sort()
    X = X[:, rising].clamp(min=_DARKEST)
    # The hull rests on the highest values, so noise would lift it. It is laid on a slightly smoothed spectrum.
    smooth = torch.cat([X[:, :1], (X[:, :-2] + 2 * X[:, 1:-1] + X[:, 2:]) / 4, X[:, -1:]], 1)
    depths = 1 - X / upper_hull(smooth, wavelengths)

    deepest = depths[:, 1:-1].argmax(1, keepdim=True) + 1
    before, depth, after = (depths.gather(1, deepest + step).squeeze(1) for step in (-1, 0, 1))
    steps = ((after - before) / (2 * (2 * depth - before - after))).nan_to_num(0).clamp(-0.5, 0.5)
    spacing = torch.minimum(wavelengths.diff()[deepest - 1], wavelengths.diff()[deepest]).squeeze(1)
    depth = depth + steps * (after - before) / 4
    return _Absorption(wavelengths[deepest.squeeze(1)] + steps * spacing, depth.clamp(min=0))


def upper_hull(X: Tensor, wavelengths: Tensor) -> Tensor:
    """(n, bands), for rising wavelengths. From each corner, the next is the point that is reached most steeply."""
    bands = torch.arange(X.shape[1], device=X.device)
    hull = X.clone()
    rows = torch.arange(len(X), device=X.device)
    corner = torch.zeros_like(rows).unsqueeze(1)
    while len(rows):
        height = X[rows].gather(1, corner)
        distance = (wavelengths - wavelengths[corner]).clamp(min=_LEAST_GAP)
        slopes = ((X[rows] - height) / distance).masked_fill(bands <= corner, -torch.inf)
        slope, following = slopes.max(1, keepdim=True)
        hull[rows] = torch.where(bands > corner, height + slope * distance, hull[rows])
        goes_on = following.squeeze(1) < len(bands) - 1
        rows, corner = rows[goes_on], following[goes_on]
    return hull
