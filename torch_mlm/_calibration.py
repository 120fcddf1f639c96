"""What turns optical fractions into a laboratory's, and its file. docs/calibration.md describes both."""

import json
import math
import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from . import _store
from ._paths import as_path, is_path

_FORMAT, _VERSION = "torch_mlm.calibration", 1


def weigh(abundances: Any, factors: Any) -> Any:
    """Each abundance times its material's factor, as shares of their sum. Arrays or tensors (..., m) and (m,)."""
    weighed = abundances * factors
    return weighed / weighed.sum(-1)[..., None]


@dataclass(repr=False, eq=False)
class Calibration:
    """From `calibrate`. Pass it, or the file that `save` writes, to `unmix(calibration=)`."""

    endmembers: np.ndarray  # (m, bands), NaN in bands that were not used
    names: list[str]
    wavelengths: np.ndarray | None
    model: str
    hapke: tuple[float, float] | None
    illumination: bool
    factors: np.ndarray  # (m,): a fraction is proportional to its optical one times this
    mixtures: int
    rmse: float | None  # of mixtures that were each left out of the fit in turn; None without mixtures
    errors: np.ndarray | None  # (m,): the same, by material
    evidence: list[dict[str, Any]]  # a row to each model that was tried

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, to a new file."""
        if (target := as_path(path)).exists():
            raise FileExistsError(f"{target} exists. Choose another name: nothing is overwritten.")
        with _store.writable(target.parent):
            target.parent.mkdir(parents=True, exist_ok=True)
            _store.write_json(target, calibration_content(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Open a saved calibration."""
        if not (source := as_path(path)).is_file():
            raise FileNotFoundError(f"There is no file {source}. Name the one that torch-mlm calibrate wrote.")
        # A result keeps the calibration that it was given as text among its arrays.
        content = json.loads(str(np.load(source))) if source.suffix == ".npy" else _store.read_json(source)
        return calibration_from(content, str(source))

    def _check(self) -> None:
        m, bands = self.endmembers.shape
        lists = [(self.factors, m), (self.errors, m), (self.wavelengths, bands), (self.names, m)]
        if any(values is not None and np.shape(values) != (size,) for values, size in lists):
            raise ValueError("its lists differ in length")
        if not all(0 < factor < math.inf for factor in self.factors) or not all(isinstance(n, str) for n in self.names):
            raise ValueError("a factor or a name is not valid")
        if not isinstance(self.mixtures, int) or (
            self.errors is not None and not (self.mixtures > 0 and (self.errors >= 0).all())
        ):
            raise ValueError("its errors are not valid")

    def __repr__(self) -> str:
        error = "" if self.rmse is None else f", cross-validated RMSE {self.rmse:.3f} on {self.mixtures} mixtures"
        return (
            f"<Calibration of {', '.join(self.names)}: {self.model}{' with illumination' * self.illumination}{error}>"
        )


def calibration_content(calibration: Calibration) -> dict[str, Any]:
    """All of it, as plain data for JSON."""
    return _store.plain({"format": _FORMAT, "format_version": _VERSION} | vars(calibration))


def calibration_from(content: Any, label: str) -> Calibration:
    """From what `calibration_content` gave, in this release or an earlier one. Errors call it `label`."""
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{label} is no calibration. Name the file that torch-mlm calibrate wrote.")
    if content.get("format_version") != _VERSION:
        raise ValueError(
            f"{label} has format version {content.get('format_version')!s:.20}, and this release reads "
            f"{_VERSION}. Upgrade torch_mlm."
        )
    try:
        values = {item.name: content[item.name] for item in fields(Calibration)}
        for name in ("endmembers", "wavelengths", "factors", "errors"):
            values[name] = None if values[name] is None else np.array(values[name], float)
        values["hapke"] = values["hapke"] and tuple(values["hapke"])
        found = Calibration(**values)
        found._check()
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{label} is incomplete ({error!r:.100}). Restore it, or calibrate again.") from None
    return found


def as_calibration(source: Any) -> Calibration:
    if not (is_path(source) or isinstance(source, Calibration)):
        raise ValueError(f"calibration is a {type(source).__name__}. Pass what calibrate returned, or its file.")
    return Calibration.load(source) if is_path(source) else source
