"""A result as the package itself works with it: numpy arrays, a manifest, and what follows from them.

Users get a `Result`, whose arrays are of their cube's kind. `data_of` is the way back.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from .._common.tensors import as_tensor, host_default
from .._io.cube import Georeference
from .._io.places.grid import Grid
from .._models import Physics, Unknown
from .._models.continuum import continuum_basis, features_of, spectra_from
from .._models.describe import restore, unknowns_of
from .manifest import Inferred, Manifest

Axes = tuple[str, ...]

# The axes of each array that is a field of `Result`. "..." is the image.
AXES: dict[str, Axes] = {
    "endmembers": ("endmember", "band"),
    "abundances": ("...", "endmember"),
    "probability": ("...",),
    "rmse": ("...",),
    "bands_used": ("band",),
    "wavelengths": ("band",),
    "illumination": ("...",),
    "noise": ("band",),
    "abundances_std": ("...", "endmember"),
    "probability_std": ("...",),
    "abundances_interval": ("...", "endmember", "bound"),
    "probability_interval": ("...", "bound"),
    "scattering_p_value": ("...",),
    "endmembers_std": ("endmember", "band"),
    "endmembers_interval": ("endmember", "band", "bound"),
    "library_index": ("endmember",),
    "class_abundances_interval": ("...", "class", "bound"),
    "unexplained": ("...",),
    "optical_abundances": ("...", "endmember"),
    "dominant": ("...",),
    "absorption_position": ("...",),
    "absorption_depth": ("...",),
    "continuum": ("...", "term"),
}
UNMIXER_ARRAY = "unmixer"  # It holds the bytes of the unmixer's file.
_PER = {"pixel": (), "material": ("endmember",), "pair": ("pair",)}
_RECONSTRUCTED_AT_ONCE = 2048  # pixels


@dataclass(eq=False)
class ResultData:
    arrays: dict[str, np.ndarray]
    manifest: Manifest
    own_model: object = None  # A user's, for as long as the run's own result lives.

    @property
    def inferred(self) -> Inferred:
        return self.manifest.inferred

    @property
    def names(self) -> list[str]:
        return self.manifest.names

    @property
    def classes(self) -> list[str] | None:
        return self.manifest.classes

    @property
    def class_names(self) -> list[str]:
        return list(dict.fromkeys(self.classes or self.names))

    # Its image.

    @property
    def is_image(self) -> bool:
        return len(self.inferred.shape) > 2

    @property
    def columns(self) -> int:
        """A list of pixels is one column."""
        return self.inferred.shape[-2] if self.is_image else 1

    @property
    def rows(self) -> int:
        return math.prod(self.inferred.shape[:-1]) // self.columns

    @property
    def place(self) -> Georeference:
        return Georeference(self.inferred.crs, self.inferred.transform, self.arrays.get("lookup"), self.inferred.gcps)

    def grid(self, name: str) -> Grid:
        return Grid(self.place, self.rows, self.columns, name, self.inferred.date, self.inferred.pixel_names)

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        """The mixing model's."""
        return unknowns_of(self.inferred.model)

    @cached_property
    def axes(self) -> dict[str, Axes]:
        """Also of each unknown's map, of its error and of its interval. Any other array is for the package alone."""
        axes = dict(AXES)
        for name, unknown in self.unknowns.items():
            axes[name] = axes[f"{name}_std"] = ("...", *_PER[unknown.per])
            axes[f"{name}_interval"] = (*axes[name], "bound")
        return axes

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        """With their pixels in one axis."""
        image_axes = len(self.inferred.shape) - 1
        return {
            name: values.reshape(self.rows * self.columns, *values.shape[image_axes:])
            for name, values in self.arrays.items()
            if "..." in self.axes.get(name, ())
        }

    def by_date(self) -> dict[str, "ResultData"]:
        """A stack's dates, by labels that can name a folder. Their arrays are views. It is empty for any other."""
        dates = self.inferred.dates or []
        dated = {}
        for step, label in enumerate(date_labels(dates)):
            shape = self.inferred.shape[1:]
            inferred = replace(self.inferred, date=dates[step], dates=None, shape=shape, mean_abundances=None)
            arrays = self.arrays | {name: self.arrays[name][step] for name in self.maps}
            dated[label] = ResultData(arrays, replace(self.manifest, inferred=inferred), self.own_model)
        return dated

    # What follows from its abundances (..., m).

    def shares(self, abundances: np.ndarray) -> np.ndarray:
        """The materials' shares of the brightness."""
        if "continuum" in self.arrays:  # The method features gives shares of the light already.
            return abundances
        brightness = np.linalg.norm(self.arrays["endmembers"][:, self.arrays["bands_used"]], axis=1)
        weighted = abundances * brightness
        total = weighted.sum(-1, keepdims=True)
        return np.where(total > 0, weighted / np.where(total > 0, total, 1), abundances)

    def by_class(self, abundances: np.ndarray) -> np.ndarray:
        return abundances @ class_members(self.classes or self.names).astype(abundances.dtype)

    def physics(self) -> Physics:
        """On the used bands."""
        wavelengths = self.arrays["wavelengths"][self.arrays["bands_used"]] if "wavelengths" in self.arrays else None
        return restore(self.inferred.model, self.own_model, wavelengths)

    def reconstruction(self) -> np.ndarray:
        """(..., bands)."""
        fitted = np.empty((self.rows * self.columns, self.inferred.shape[-1]), self.arrays["abundances"].dtype)
        for start in range(0, len(fitted), _RECONSTRUCTED_AT_ONCE):
            rows = slice(start, start + _RECONSTRUCTED_AT_ONCE)
            fitted[rows] = self.fitted({name: values[rows] for name, values in self.maps.items()})
        return fitted.reshape(self.inferred.shape)

    @host_default()
    @torch.no_grad()
    def fitted(self, maps: dict[str, np.ndarray]) -> np.ndarray:
        """(pixels, bands), from some pixels' maps. It is NaN in the unused bands."""
        used = self.arrays["bands_used"]
        E = as_tensor(self.arrays["endmembers"][:, used]).double()
        A = as_tensor(maps["abundances"]).double()
        fitted = np.full((len(A), len(used)), np.nan, maps["abundances"].dtype)
        if "continuum" in maps:  # The method features.
            basis = continuum_basis(self.arrays["wavelengths"][used])
            spectra = spectra_from(as_tensor(maps["continuum"]).double(), A @ features_of(E, basis), basis)
            fitted[:, used] = spectra.numpy() * self.arrays["shared_pattern"][used]
            return fitted
        if "optical_abundances" in maps:  # Light mixes by the optical fractions, and not by the calibrated ones.
            A = as_tensor(maps["optical_abundances"]).double()
        elif self.inferred.factors:
            A = torch.nn.functional.normalize(A / A.new_tensor(self.inferred.factors), p=1)
        unknowns = {name: as_tensor(maps[name]).double() for name in self.unknowns}
        fitted[:, used] = self.physics()(E, A, **unknowns).numpy()
        return fitted


def class_members(classes: list[str]) -> np.ndarray:
    """(spectra, classes): 1 where a spectrum is of a class. The classes are in the order of their first spectra."""
    numbers = {name: k for k, name in enumerate(dict.fromkeys(classes))}
    return np.equal.outer([numbers[name] for name in classes], np.arange(len(numbers))).astype(float)


def data_of(source: object) -> ResultData | None:
    """That of a `Result`, and None for anything else."""
    return source._as_data() if hasattr(source, "_as_data") else None


def date_labels(dates: list[str | None]) -> list[str]:
    """A date's day, or its number in the stack too where days do not tell them apart."""
    days = [date[:10] if date else "image" for date in dates]
    counts = Counter(days)
    return [day if counts[day] == 1 else f"{day}_{number}" for number, day in enumerate(days, 1)]
