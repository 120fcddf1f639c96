"""What `unmix` returns, and how it is saved and loaded."""

import os
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from . import _store
from ._io.open import as_numpy
from ._status import Status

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
}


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
    # Arrays that are saved but are no part of the interface: the report's pixels, and settings that were arrays.
    _extras: dict[str, np.ndarray] = field(default_factory=dict)
    _convert: Callable[[np.ndarray, tuple[str, ...]], Any] | None = None

    def _array(self, name: str) -> Any:
        return None if getattr(self, name) is None else as_numpy(getattr(self, name), name)

    def _by_pixel(self) -> dict[str, np.ndarray]:
        """The maps, with their pixels in one axis."""
        maps = {name: self._array(name) for name, axes in AXES.items() if "..." in axes}
        return {name: a.reshape(-1, *a.shape[self.rmse.ndim :]) for name, a in maps.items() if a is not None}

    def _like(self, values: np.ndarray, axes: tuple[str, ...]) -> Any:
        return self._convert(values, axes) if self._convert else values

    def _shares(self, abundances: np.ndarray) -> np.ndarray:
        weighted = abundances * np.linalg.norm(self._array("endmembers")[:, self._array("bands_used")], axis=1)
        total = weighted.sum(-1, keepdims=True)
        return np.where(total > 0, weighted / np.where(total > 0, total, 1), abundances)

    def _by_class(self, abundances: np.ndarray) -> np.ndarray:
        members = np.equal.outer(np.array(self.classes or self.names, object), np.array(self.class_names, object))
        return abundances @ members.astype(abundances.dtype)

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

    def plot(self) -> Any:
        """A matplotlib figure of the spectra, the convergence and the maps. It shows itself in a notebook."""
        from ._report.figure import overview

        return overview(self)

    def save(self, folder: str | os.PathLike[str], *, format: str | None = None) -> None:
        """Write the arrays, the maps ("geotiff" or "envi"), the spectra and the report to a new or empty folder."""
        if format not in (None, "geotiff", "envi"):
            raise ValueError(f"format is {format!r}. Choose 'geotiff' or 'envi'.")
        target = Path(folder).expanduser().resolve()
        _store.refuse_occupied(target)
        partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
        with _store.writable(target):
            partial.mkdir(parents=True)
        try:
            self._write(partial, format)
            if target.exists():  # It may be a mount point, or someone's working directory, so it stays.
                _store.refuse_occupied(target)
                for file in sorted(partial.iterdir(), key=lambda file: file.name == _store.MANIFEST):
                    shutil.move(file, target / file.name)
            else:
                partial.rename(target)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _write(self, folder: Path, format: str | None = None, streamed: dict[str, Any] | None = None) -> None:
        """`streamed` holds the arrays that are in the folder already, to be read with their pixels in one axis."""
        from ._io.export import export
        from ._report.page import write_report

        arrays = {name: self._array(name) for name in AXES if getattr(self, name) is not None} | self._extras
        maps = streamed or self._by_pixel()
        for name, array in arrays.items():
            if name not in (streamed or ()):
                np.save(folder / f"{name}.npy", array, allow_pickle=False)
        export(self, maps, folder, format or self.record["settings"]["format"])
        write_report(self, maps, folder / "report.html")
        content = {name: getattr(self, name) for name in _DESCRIPTION} | {"status": self.status.value}
        _store.write_manifest(folder, content | self.record | {"arrays": {name: a.shape for name, a in arrays.items()}})

    def __repr__(self) -> str:
        shape = tuple(self.abundances.shape)
        return f"<Result: {len(self.names)} endmembers ({self.kind}), abundances {shape}. {self.message}>"


_DESCRIPTION = [f.name for f in fields(Result) if f.name not in (*AXES, "record") and not f.name.startswith("_")]


def assemble(arrays: dict[str, np.ndarray], manifest: dict[str, Any]) -> Result:
    """From all the arrays, and the rest as a manifest holds it."""
    described: Any = {name: manifest[name] for name in _DESCRIPTION} | {"status": Status(manifest["status"])}
    record = {key: manifest[key] for key in ("settings", "inferred", "versions", "job")}
    extras = {name: array for name, array in arrays.items() if name not in AXES}
    public: dict[str, Any] = {name: array for name, array in arrays.items() if name in AXES}
    return Result(**public, **described, record=record, _extras=extras)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a saved result, as numpy arrays. The maps are memory-mapped."""
    path = Path(folder).expanduser()
    manifest = _store.read_manifest(path)
    try:
        arrays = {name: _store.open_array(path, Path(name).name, shape) for name, shape in manifest["arrays"].items()}
        small = {name: np.array(array) for name, array in arrays.items() if "band" in AXES.get(name, ())}
        return assemble(arrays | small, manifest)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path / _store.MANIFEST} is incomplete ({error!r}). Restore it, or run again.") from None
