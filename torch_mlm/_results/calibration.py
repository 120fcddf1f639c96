"""A calibration, and its file."""

import json
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from .._common.errors import InputError, reading
from .._common.files import FilePath, as_path, is_path, write_new_file
from .._io.text import check_text_size
from .archive import Content, plain, read_json, unpack
from .correction import Correction
from .data import class_members
from .drift import Appearance
from .manifest import Table
from .migrations import CALIBRATION


def weigh(abundances: Any, factors: Any) -> Any:
    """Each abundance times its material's factor, as shares of their sum. Arrays or tensors (..., m) and (m,)."""
    weighed = abundances * factors
    return weighed / weighed.sum(-1)[..., None]


class TrainingPlots(NamedTuple):
    """A map fits these better than other ground. They are known again by their fractions: no position is kept."""

    names: list[str]  # the map's classes
    measured: np.ndarray  # (plots, names), NaN where one was not measured
    fitted: np.ndarray  # what the map gives at each
    held_out: np.ndarray  # what it gave when trained without that plot, or without its site

    @classmethod
    def of(cls, content: Content) -> "TrainingPlots":
        return cls(content["names"], *(np.array(content[name], np.float32) for name in cls._fields[1:]))


@dataclass(repr=False, eq=False)
class Calibration:
    """From `calibrate`. Pass it, or the file that `save` writes, to `unmix(calibration=)`."""

    endmembers: np.ndarray  # (spectra, bands), NaN in bands that were not used
    names: list[str]  # of the spectra
    wavelengths: np.ndarray | None
    model: str
    hapke: tuple[float, float] | None
    illumination: bool
    factors: np.ndarray  # (materials,): a fraction is proportional to its optical one times this
    mixtures: int  # how many mixtures or plots it learned from
    rmse: float | None  # that is expected on others like them; None without any
    errors: np.ndarray | None  # (materials,): the same by material, NaN for one that was not measured
    evidence: Table  # a row to each model that was tried
    classes: list[str] | None = None  # of each spectrum, if the materials are classes
    correction: Correction | None = None  # where there were plots enough to learn one
    plots: TrainingPlots | None = None  # so that `validate` and `summarize` know them again
    appearance: Appearance | None = None  # of the materials at the plots, against which another season shows
    shares_by_light: bool = False  # whether ground that the correction frees goes to the materials that are seen

    @property
    def materials(self) -> list[str]:
        """Whose fractions it gives: the classes, or else the spectra."""
        return list(dict.fromkeys(self.classes or self.names))

    @property
    def bands_used(self) -> np.ndarray:
        return np.isfinite(self.endmembers).any(0)

    @property
    def members(self) -> np.ndarray:
        """(spectra, materials): 1 where a spectrum is of a material."""
        return class_members(self.classes or self.names)

    @property
    def unmeasured(self) -> np.ndarray:
        """(materials,) bool: those of which the samples say nothing."""
        return np.zeros(len(self.materials), bool) if self.errors is None else np.isnan(self.errors)

    @property
    def usual_error(self) -> float:
        """A few mixtures tell only one error for all the materials."""
        assert self.errors is not None
        return float(np.sqrt(np.nanmean(np.square(self.errors))))

    def reach(self, confidence: float) -> float:
        """Half the width of an interval, in standard deviations. It allows for these being estimates."""
        independent = self.mixtures if self.correction is None else float(self.correction.sites)
        return float(scipy.special.stdtrit(independent, (1 + confidence) / 2))

    def uncorrected(self) -> "Calibration":
        """Its spectra, its model and its factors alone, with their error."""
        if self.correction is None:
            return self
        error = float(self.correction.physical_error)
        errors = np.where(self.unmeasured, np.nan, error)
        return replace(self, rmse=error, errors=errors, correction=None, plots=None, appearance=None)

    def save(self, path: FilePath) -> None:
        """Write it as JSON, to a new file."""
        write_new_file(as_path(path), json.dumps(plain(calibration_content(self)), indent=1).encode())

    @classmethod
    def load(cls, path: FilePath) -> "Calibration":
        """Open a saved calibration."""
        if not (source := as_path(path)).is_file():
            raise FileNotFoundError(f"There is no file {source}. Name the one that torch-mlm calibrate wrote.")
        check_text_size(source)
        with reading(source):
            content = _from_result(np.load(source)) if source.suffix == ".npy" else read_json(source)
        return calibration_from(content, str(source))

    def __repr__(self) -> str:
        physics = f"{self.model} with illumination" if self.illumination else self.model
        if self.correction is not None:
            error = f", corrected by {self.mixtures} plots, cross-validated RMSE {self.rmse:.3f}"
        elif self.rmse is not None:
            error = f", expected RMSE {self.rmse:.3f} from {self.mixtures} mixtures"
        else:
            error = ""
        return f"<Calibration of {', '.join(self.materials)}: {physics}{error}>"


def as_calibration(source: object) -> Calibration:
    if is_path(source):
        return Calibration.load(source)
    if not isinstance(source, Calibration):
        raise InputError(f"calibration is a {type(source).__name__}. Pass what calibrate returned, or its file.")
    return source


def calibration_content(calibration: Calibration) -> Content:
    """All of it, as plain data with tensors and arrays in it."""
    content = {field.name: getattr(calibration, field.name) for field in fields(Calibration)}
    content["correction"] = calibration.correction and calibration.correction.content()
    content["plots"] = calibration.plots and calibration.plots._asdict()
    content["appearance"] = calibration.appearance and calibration.appearance._asdict()
    return CALIBRATION.stamp(content)


def _from_result(array: np.ndarray) -> object:
    """A result's manifest names its unmixer for a calibration that was given in memory, and once named it as text."""
    return unpack(array.tobytes()).get("calibration") if array.dtype == np.uint8 else json.loads(str(array))


def calibration_from(content: object, label: str) -> Calibration:
    """From what `calibration_content` gave, in this release or an earlier one. Errors call it `label`."""
    if not CALIBRATION.is_of(content):
        raise InputError(f"{label} is no calibration. Name the file that torch-mlm calibrate wrote.")
    content = CALIBRATION.migrate(content, label)
    try:
        calibration = _restored(content)
        _check(calibration)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{label} is incomplete ({error!r:.100}). Restore it, or calibrate again.") from None
    return calibration


def _restored(content: Content) -> Calibration:
    content = {"appearance": None, "shares_by_light": False} | content  # Version 2 gained these as it went.
    values = {field.name: content[field.name] for field in fields(Calibration)}
    for name in ("endmembers", "wavelengths", "factors", "errors"):
        values[name] = None if values[name] is None else np.array(values[name], float)
    values["hapke"] = values["hapke"] and tuple(values["hapke"])
    values["correction"] = values["correction"] and Correction.from_content(values["correction"])
    values["plots"] = values["plots"] and TrainingPlots.of(values["plots"])
    values["appearance"] = values["appearance"] and Appearance.of_content(values["appearance"])
    return Calibration(**values)


def _check(calibration: Calibration) -> None:
    spectra, bands = calibration.endmembers.shape
    m = len(calibration.materials)
    lengths = [
        (calibration.names, spectra),
        (calibration.classes, spectra),
        (calibration.wavelengths, bands),
        (calibration.factors, m),
        (calibration.errors, m),
    ]
    if any(values is not None and np.shape(values) != (length,) for values, length in lengths):
        raise ValueError("its lists differ in length")
    if not all(isinstance(name, str) for name in calibration.names + calibration.materials):
        raise ValueError("a name is not valid")
    if not (np.isfinite(calibration.factors) & (calibration.factors > 0)).all():
        raise ValueError("a factor is not valid")
    if not isinstance(calibration.mixtures, int):
        raise ValueError("its count of mixtures is not valid")
    errors = calibration.errors
    if errors is not None and (calibration.mixtures < 1 or (errors < 0).any() or np.isnan(errors).all()):
        raise ValueError("its errors are not valid")
    if calibration.correction is not None:
        _try_correction(calibration.correction, calibration.endmembers[:1, calibration.bands_used], m)


def _try_correction(correction: Correction, spectrum: np.ndarray, m: int) -> None:
    pixel = torch.from_numpy(spectrum)
    corrected = correction(pixel, pixel.new_full((1, m), 1 / m))
    if not all(values.shape == (1, m) and values.isfinite().all() for values in corrected):
        raise ValueError("its correction is not valid")
