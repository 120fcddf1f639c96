"""What a run gives: its arrays, its manifest, and what follows from them."""

import copy
import math
import os
from collections import ChainMap, Counter
from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._common.errors import InputError
from .._common.files import as_path
from .._common.tensors import as_tensor, host_default
from .._io.source import as_numpy
from .._models import Physics, Unknown
from .._models.continuum import continuum_basis, features_of, spectra_from
from .._models.describe import restore, unknowns_of
from .._solvers.optimizers.base import Status
from . import store
from .calibration import weigh
from .migrations import migrate

if TYPE_CHECKING:
    from .._run.unmixer import Unmixer

# Each array's axes. "..." is the image.
AXES = {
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
_PER = {"pixel": (), "material": ("endmember",), "pair": ("pair",)}
_RECORD = ("settings", "inferred", "versions", "job")
_RECONSTRUCTED_AT_ONCE = 2048  # pixels


@dataclass(repr=False, eq=False)
class Result:
    """Endmembers (m, bands), abundances (..., m), probability (...) and rmse (...), NaN where a pixel was masked.

    Arrays are of the cube's kind: numpy, tensors or DataArrays. docs/results.md lists every field.
    """

    endmembers: Any
    abundances: Any
    probability: Any
    rmse: Any
    bands_used: Any
    status: Status
    message: str
    steps: int
    names: list[str]
    classes: list[str] | None
    kind: str
    reason: str
    warnings: list[str]
    notes: list[str]
    history: list[dict[str, Any]]
    record: dict[str, Any]
    wavelengths: Any = None
    illumination: Any = None
    noise: Any = None
    abundances_std: Any = None
    probability_std: Any = None
    abundances_interval: Any = None
    probability_interval: Any = None
    scattering_p_value: Any = None
    endmembers_std: Any = None
    endmembers_interval: Any = None
    model: str = "multilinear"
    evidence: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    verdict: str = ""
    library_index: Any = None
    class_abundances_interval: Any = None
    unexplained: Any = None
    optical_abundances: Any = None
    dominant: Any = None
    absorption_position: Any = None
    absorption_depth: Any = None
    continuum: Any = None
    # The maps of the model's unknowns that have no field of their own.
    _others: dict[str, Any] = field(default_factory=dict)
    # Arrays that are saved but are no part of the interface: the report's pixels, and settings that were arrays.
    _extras: dict[str, np.ndarray] = field(default_factory=dict)
    _convert: Callable[[np.ndarray, tuple[str, ...]], Any] | None = None

    _own_model: Any = field(default=None, init=False)  # A user's, for as long as the run's own result lives.
    _unmixer: "Unmixer | None" = field(default=None, init=False)  # It is made when it is first asked for.

    @property
    def _unknowns(self) -> dict[str, Unknown]:
        return unknowns_of(self.record["inferred"]["model"])

    @property
    def _image(self) -> tuple[int, int]:
        """Rows and columns. A list of pixels is one column."""
        shape = tuple(self.record["inferred"]["shape"][:-1])
        return (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (math.prod(shape), 1)

    def _axes(self) -> dict[str, tuple[str, ...]]:
        return AXES | _unknown_axes(self._unknowns)

    def _get(self, name: str) -> Any:
        return getattr(self, name) if name in AXES else self._others.get(name)

    def _set(self, name: str, values: Any) -> None:
        if name in AXES:
            setattr(self, name, values)
        else:
            self._others[name] = values

    def _convert_with(self, convert: Callable[[np.ndarray, tuple[str, ...]], Any]) -> None:
        """Turn its arrays, and all that it derives from them, into another kind. `convert` is also given the axes."""
        self._convert = convert
        for name, axes in self._axes().items():
            if (values := self._get(name)) is not None:
                self._set(name, convert(values, axes))

    def _array(self, name: str) -> Any:
        return None if (values := self._get(name)) is None else as_numpy(values, name)

    def _by_pixel(self) -> dict[str, np.ndarray]:
        """The maps, with their pixels in one axis."""
        pixels = math.prod(self._image)
        maps = {}
        for name, axes in self._axes().items():
            if "..." in axes and (values := self._array(name)) is not None:
                maps[name] = values.reshape(pixels, *values.shape[self.rmse.ndim :])
        return maps

    def _physics(self, model: Any) -> Physics:
        """On the used bands. `model` is the user's own, if the result does not hold it."""
        wavelengths = self._array("wavelengths")
        if wavelengths is not None:
            wavelengths = wavelengths[self._array("bands_used")]
        return restore(self.record["inferred"]["model"], self._own_model if model is None else model, wavelengths)

    @host_default()
    def _fitted(self, maps: dict[str, np.ndarray], model: Any) -> np.ndarray:
        """(pixels, bands), from some pixels' maps."""
        used = self._array("bands_used")
        E = as_tensor(self._array("endmembers")[:, used]).double()
        A = maps["abundances"]
        unknowns = {name: as_tensor(maps[name]).double() for name in self._unknowns}
        fitted = np.full((len(A), len(used)), np.nan, A.dtype)
        if "continuum" in maps:  # The method features.
            basis = continuum_basis(self._array("wavelengths")[used])
            features = as_tensor(A).double() @ features_of(E, basis)
            spectra = spectra_from(as_tensor(maps["continuum"]).double(), features, basis)
            fitted[:, used] = spectra.numpy() * self._extras["shared_pattern"][used]
            return fitted
        if "optical_abundances" in maps:  # Light mixes by the optical fractions, and not by the calibrated ones.
            A = maps["optical_abundances"]
        elif factors := self.record["inferred"].get("factors"):
            A = weigh(A, 1 / np.array(factors))
        with torch.no_grad():
            fitted[:, used] = self._physics(model)(E, as_tensor(A).double(), **unknowns).numpy()
        return fitted

    def _like(self, values: np.ndarray, axes: tuple[str, ...]) -> Any:
        return self._convert(values, axes) if self._convert else values

    def _shares(self, abundances: np.ndarray) -> np.ndarray:
        if self.continuum is not None:  # The method features gives shares of the light already.
            return abundances
        brightness = np.linalg.norm(self._array("endmembers")[:, self._array("bands_used")], axis=1)
        weighted = abundances * brightness
        total = weighted.sum(-1, keepdims=True)
        return np.where(total > 0, weighted / np.where(total > 0, total, 1), abundances)

    def _by_class(self, abundances: np.ndarray) -> np.ndarray:
        numbers = {name: k for k, name in enumerate(self.class_names)}
        members = np.equal.outer([numbers[name] for name in self.classes or self.names], np.arange(len(numbers)))
        return abundances @ members.astype(abundances.dtype)

    @property
    def unmixer(self) -> "Unmixer":
        """All that the run has learned, to apply to other cubes. It gives this result's abundances again."""
        from .._run.unmixer import Unmixer

        if self._unmixer is None:
            self._unmixer = Unmixer.load(self)
        return self._unmixer

    @property
    def shares(self) -> Any:
        """(..., m): each material's share of the pixel's brightness, where `abundances` is its share of the area."""
        return self._like(self._shares(self._array("abundances")), AXES["abundances"])

    @property
    def class_names(self) -> list[str]:
        """The library's classes in order of appearance. Without classes, each endmember is its own."""
        return list(dict.fromkeys(self.classes or self.names))

    @property
    def class_abundances(self) -> Any:
        """(..., classes): the abundances, summed within each of `class_names`."""
        return self._like(self._by_class(self._array("abundances")), ("...", "class"))

    @property
    def _level(self) -> float:
        return 1 - self.record["settings"]["confidence"]

    @property
    def scattering_significant(self) -> Any:
        """(...) bool, with `uncertainty=True`: where the linear model is rejected at the level 1 − confidence."""
        p_value = self._array("scattering_p_value")
        return None if p_value is None else self._like(np.asarray(p_value < self._level), ("...",))

    @property
    def parameters(self) -> dict[str, Any]:
        """The maps of the mixing model's unknowns, by name."""
        return self._named("")

    @property
    def parameters_std(self) -> dict[str, Any]:
        """Their errors, with `uncertainty=True`."""
        return self._named("_std")

    @property
    def parameters_interval(self) -> dict[str, Any]:
        """Their intervals, with `uncertainty=True`."""
        return self._named("_interval")

    def _named(self, ending: str) -> dict[str, Any]:
        return {name: values for name in self._unknowns if (values := self._get(name + ending)) is not None}

    def reconstruct(self, model: Any = None) -> Any:
        """(..., bands): the fitted reflectance, NaN in unused bands. A loaded result of your own `model` needs it."""
        maps = self._by_pixel()
        shape = tuple(self.record["inferred"]["shape"])
        fitted = np.empty((math.prod(self._image), shape[-1]), maps["abundances"].dtype)
        for start in range(0, len(fitted), _RECONSTRUCTED_AT_ONCE):
            rows = slice(start, start + _RECONSTRUCTED_AT_ONCE)
            fitted[rows] = self._fitted({name: values[rows] for name, values in maps.items()}, model)
        return self._like(fitted.reshape(shape), ("...", "band"))

    def sample_posterior(self, pixels: Any, *, draws: int = 2000, seed: int = 0, model: Any = None) -> Any:
        """`torch_mlm.sample_posterior` for pixels (..., bands), with this result's spectra, noise and model."""
        from .._solvers.intervals.mcmc import sample_posterior

        if self.noise is None:
            raise InputError("This result has no estimate of the noise. Run it with uncertainty=True.")
        E = self._array("endmembers")
        noise = self._array("noise")
        return sample_posterior(pixels, E, noise, draws=draws, seed=seed, model=self._physics(model))

    def plot(self) -> Any:
        """A matplotlib figure of the spectra, the convergence and the maps. It shows itself in a notebook."""
        from .._export.report.figure import plot

        return plot(self)

    def save(self, folder: str | os.PathLike[str], *, format: str | None = None) -> None:
        """Write the arrays, the maps ("geotiff", "envi" or "zarr"), the spectra and the report to a new folder."""
        from .._export.folder import save

        save(self, as_path(folder).resolve(), format)

    def _repr_html_(self) -> str:
        from .._export.report.overview import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        shape = tuple(self.abundances.shape)
        outcome = f"{self.message} {self.verdict}".rstrip()
        return f"<Result: {len(self.names)} endmembers ({self.kind}), {self.model}, abundances {shape}. {outcome}>"


# The fields that a manifest holds under their own names.
DESCRIPTION = [f.name for f in fields(Result) if f.name not in (*AXES, "record") and not f.name.startswith("_")]


# What files and figures need of a result, beside its public fields.


def arrays_of(result: Result) -> MutableMapping[str, np.ndarray]:
    """All that it stores, as numpy arrays. One that is added to these stays with the result."""
    public = {name: result._array(name) for name in result._axes() if result._get(name) is not None}
    return ChainMap(result._extras, public)


def maps_of(result: Result) -> dict[str, np.ndarray]:
    """Its maps, with their pixels in one axis."""
    return result._by_pixel()


def axes_of(result: Result) -> dict[str, tuple[str, ...]]:
    return result._axes()


def manifest_of(result: Result) -> dict[str, Any]:
    """All of it but its arrays, as `assemble` takes it."""
    return {name: getattr(result, name) for name in DESCRIPTION} | {"status": result.status.value} | result.record


def unknowns_in(result: Result) -> dict[str, Unknown]:
    return result._unknowns


def by_class(result: Result, abundances: np.ndarray) -> np.ndarray:
    """(..., m) -> (..., classes)."""
    return result._by_class(abundances)


def shares_of(result: Result, abundances: np.ndarray) -> np.ndarray:
    """(..., m): the materials' shares of the brightness."""
    return result._shares(abundances)


def fitted_spectra(result: Result, maps: dict[str, np.ndarray]) -> np.ndarray:
    """(pixels, bands), from some pixels' maps."""
    return result._fitted(maps, None)


def _unknown_axes(unknowns: dict[str, Unknown]) -> dict[str, tuple[str, ...]]:
    """The axes of each unknown's map, of its error and of its interval."""
    axes: dict[str, tuple[str, ...]] = {}
    for name, unknown in unknowns.items():
        axes[name] = axes[f"{name}_std"] = ("...", *_PER[unknown.per])
        axes[f"{name}_interval"] = (*axes[name], "bound")
    return axes


def assemble(arrays: dict[str, np.ndarray], manifest: dict[str, Any]) -> Result:
    """From all the arrays, and the rest as a manifest holds it."""
    described: Any = {name: manifest[name] for name in DESCRIPTION} | {"status": Status(manifest["status"])}
    record = {key: manifest[key] for key in _RECORD}
    own = _unknown_axes(unknowns_of(record["inferred"]["model"]))
    others = {name: array for name, array in arrays.items() if name in own and name not in AXES}
    extras = {name: array for name, array in arrays.items() if name not in own | AXES}
    public: dict[str, Any] = {name: array for name, array in arrays.items() if name in AXES}
    return Result(**public, **described, record=record, _others=others, _extras=extras)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a saved result, as numpy arrays. The maps are memory-mapped."""
    path = as_path(folder)
    manifest = store.read_manifest(path)
    try:
        arrays = {name: store.open_array(path, Path(name).name, shape) for name, shape in manifest["arrays"].items()}
        for name in arrays.keys() & AXES.keys():
            if "..." not in AXES[name]:  # It is small, so it is read whole.
                arrays[name] = np.array(arrays[name])
        return assemble(arrays, migrate(manifest))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path / store.MANIFEST} is incomplete ({error!r}). Restore it, or run again.") from None


def split_by_date(result: Result) -> dict[str, Result]:
    """By labels that can name a folder, or empty if it is no stack. The arrays are views of the whole's."""
    dates = result.record["inferred"].get("dates")
    if not dates:
        return {}
    return {label: _one_date(result, step) for step, label in enumerate(labels_of(dates))}


def labels_of(dates: list[str | None]) -> list[str]:
    """A date's day, or its number in the stack too where days do not tell them apart."""
    days = [date[:10] if date else "image" for date in dates]
    counts = Counter(days)
    return [day if counts[day] == 1 else f"{day}_{number}" for number, day in enumerate(days, 1)]


def _one_date(result: Result, step: int) -> Result:
    manifest = manifest_of(result)
    inferred = manifest["inferred"] = copy.copy(manifest["inferred"])
    inferred["date"] = inferred.pop("dates")[step]
    inferred["shape"] = inferred["shape"][1:]
    del inferred["mean_abundances"]
    axes = axes_of(result)
    arrays = arrays_of(result)
    return assemble(
        {name: arrays[name][step] if "..." in axes.get(name, ()) else arrays[name] for name in arrays}, manifest
    )
