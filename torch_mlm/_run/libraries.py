"""The spectra that a run is given, from libraries, regions or a calibration, on the bands of its cubes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError, flag
from .._common.remarks import Remarks
from .._common.sample import some_rows
from .._io.bands import describe_bands
from .._io.libraries.load import Library, distinct, given_labels, load_library
from .._io.regions import load_regions
from .._models import make_model
from .._results.calibration import Calibration, as_calibration
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Problem
from .inputs import Inputs
from .settings import Settings

MOST_SPECTRA = 20_000
_FEWEST_BANDS = 3

_ORDER_PIXELS = 64
_BANDS_TO_A_SPECTRUM = 3  # With fewer, spectra in any order fit.
_LEAST_MISFIT = 0.05  # of the pixels' length
_FAR_BETTER = 4

_BEARABLE_LOSS = 0.1  # of the bands
_TRACE = 0.1  # A spectrum is absent if hardly any pixel holds more of it.
_HARDLY_ANY = 0.002
_MOST_NAMED = 3


@dataclass
class Libraries:
    """The fields are named after the settings. `endmembers` also holds the spectra of regions or of a calibration."""

    endmembers: Library | None = None
    init: Library | None = None
    names_from: Library | None = None
    calibration: Calibration | None = None

    @property
    def remarks(self) -> Remarks:
        read = [library for library in (self.endmembers, self.init, self.names_from) if library]
        return Remarks(dict.fromkeys(remark for library in read for remark in library.remarks))

    def names_on(self, used: np.ndarray) -> Library | None:
        """`names_from`, on these bands."""
        return self.names_from and replace(self.names_from, values=self.names_from.values[:, used])

    def spectra(self, bands: int, count: int | None) -> np.ndarray:
        """The known spectra and then the starts, on all the cube's bands, for a run with `count` endmembers."""
        known = self.endmembers.values if self.endmembers else np.zeros((0, bands))
        starts = self.init.values if self.init else np.zeros((0, bands))
        if len(starts) == count:  # There is a start for every endmember, the known ones too.
            starts = starts[len(known) :]
        return np.concatenate([known, starts])


def read_libraries(settings: Settings, inputs: Inputs) -> Libraries:
    cube = inputs.first.cube

    def load(name: str, classes: Any = None) -> Library | None:
        if (source := getattr(settings, name)) is None:
            return None
        return load_library(source, cube, settings.responses, name, settings.library_scale, classes)

    calibration = None if settings.calibration is None else as_calibration(settings.calibration)
    known: Library | None
    if calibration is not None:
        known = load_library(calibration, cube, settings.responses, "The calibration's spectra")
    elif settings.regions is not None:
        known = _with_regions(inputs.library, settings, inputs)
    else:
        known = inputs.library
    if known and len(known.names) > MOST_SPECTRA:
        raise InputError(f"{len(known.names):,} spectra are given, and the limit is {MOST_SPECTRA:,}. Leave some out.")
    # `classes` belongs to the known spectra if there are any.
    names_from = load("names_from", None if known else settings.classes)
    return Libraries(known, load("init"), names_from, calibration)


def _column(settings: Settings) -> str | None:
    """The title of the column of classes, if they are given so."""
    return settings.classes if isinstance(settings.classes, str) else None


def _with_regions(library: Library | None, settings: Settings, inputs: Inputs) -> Library:
    """The library's spectra, and after them the regions'."""
    known = load_regions(settings.regions, inputs.good, _column(settings), settings.method == "cover")
    if library:
        known = _joined(library, known)
    if settings.classes is not None and _column(settings) is None:
        known.classes = given_labels(settings.classes, known.names)
    return known


def _joined(first: Library, second: Library) -> Library:
    classes = None
    if first.classes or second.classes:
        classes = (first.classes or first.names) + (second.classes or second.names)
    values = np.concatenate([first.values, second.values])
    return Library(values, distinct(first.names + second.names), classes, Remarks(first.remarks + second.remarks))


def check_band_order(library: Library, inputs: Inputs) -> None:
    """Bands are paired by position if either side lists no wavelengths, and some instruments scan from the far end."""
    spectra = np.stack([library.values, library.values[:, ::-1]])[:, :, inputs.used]
    shared = np.isfinite(spectra).all((0, 1))
    pixels = some_rows(inputs.glimpse()[:, shared], _ORDER_PIXELS).T
    if shared.sum() < _BANDS_TO_A_SPECTRUM * len(library.names) or not pixels.size:
        return

    def misfit(E: np.ndarray) -> float:
        residuals = pixels - E.T @ np.linalg.lstsq(E.T, pixels, rcond=None)[0]
        return float(np.linalg.norm(residuals) / np.linalg.norm(pixels))

    as_given = misfit(spectra[0][:, shared])
    if as_given > _LEAST_MISFIT and as_given > _FAR_BETTER * misfit(spectra[1][:, shared]):
        raise InputError(
            "The spectra fit the cube far better with their bands in reverse order. Give both their wavelengths, the "
            f"cube's with {flag('wavelengths')}, or turn one of them round."
        )


def drop_uncovered_bands(spectra: np.ndarray, inputs: Inputs) -> list[str]:
    """Stop reading the bands that any of the spectra lacks. Returns a note, if there are such."""
    usable = int(inputs.used.sum())
    lacking = inputs.used & np.isnan(spectra).any(0)
    if not lacking.any():
        return []
    covered = usable - int(lacking.sum())
    if covered < max(min(len(spectra), usable // 2), _FEWEST_BANDS):
        raise InputError(
            f"The given spectra cover only {covered} of the cube's {usable} usable bands, and nothing is extrapolated. "
            "Check both lists of wavelengths, or use spectra that span the cube's range."
        )
    inputs.restrict(~lacking)
    return [f"The given spectra do not cover {lacking.sum()} bands, which were dropped: {describe_bands(lacking)}."]


def extend_absent_spectra(library: Library, inputs: Inputs) -> Library:
    """The library, with a warning among its remarks if the bands must go after all.

    A short spectrum that the scene does not hold keeps its place, and its last values are carried on.
    """
    has_value = np.isfinite(library.values)
    axis = np.arange(has_value.shape[1]) if inputs.first.wavelengths is None else inputs.first.wavelengths
    first = np.where(has_value, axis, np.inf).min(1, keepdims=True)
    last = np.where(has_value, axis, -np.inf).max(1, keepdims=True)
    spans = (first <= axis) & (axis <= last)  # A gap, as at the water bands, does not make a spectrum short.
    usual = inputs.used & (has_value.mean(0) >= 0.5)
    common = inputs.used & has_value.all(0)
    if (usual & ~spans.all(0)).sum() <= _BEARABLE_LOSS * usual.sum() or not common.any():
        return library

    is_short = ~spans[:, usual].all(1)
    X = torch.from_numpy(inputs.glimpse()[:, common[inputs.used]]).double()
    E = torch.from_numpy(library.values[:, common].clip(min=0)).double()
    A = solve_pixels(Problem(make_model(illumination=True), X, E.clamp(max=1)), tol=1e-4).z[:, : len(E)].numpy()
    is_absent = is_short & (np.quantile(A, 1 - _HARDLY_ANY, 0) < _TRACE) & (common.sum() > 2 * (A > 0).sum(1).mean())

    values = library.values.copy()
    for row in np.flatnonzero(is_absent):
        known = np.flatnonzero(has_value[row])[axis[has_value[row]].argsort()]
        values[row, usual] = np.interp(axis[usual], axis[known], values[row, known])
    remarks = Remarks(library.remarks)
    if is_absent.any():
        remarks.note(
            f"No pixel holds {_named(library, is_absent)} in the bands that all the spectra cover. So that the other "
            "bands can be used, the last values of these short spectra were carried on."
        )
    if (lost := usual & np.isnan(values).any(0)).sum() > _BEARABLE_LOSS * usual.sum():
        remarks.warn(
            f"{lost.sum()} of {usual.sum()} bands were dropped, {describe_bands(lost)}, because there are no values "
            f"for {_named(library, is_short & ~is_absent)}, which the scene may hold. Give a spectrum that covers them."
        )
    return replace(library, values=values, remarks=remarks)


def _named(library: Library, rows: np.ndarray) -> str:
    names = [library.names[row] for row in np.flatnonzero(rows)]
    return ", ".join(names[:_MOST_NAMED]) + (f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED))
