"""A few spectra of a library that end before the others, and so would cost all of them their further bands."""

from dataclasses import replace

import numpy as np
import torch

from .._io.bands import describe_bands
from .._io.libraries.load import Library
from .._models import make_model
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .inputs import Inputs

_BEARABLE_LOSS = 0.1  # of the bands
_TRACE = 0.1  # A spectrum is absent if hardly any pixel holds more of it.
_HARDLY_ANY = 0.002
_MOST_NAMED = 3


def extend_absent_spectra(library: Library, inputs: Inputs) -> tuple[Library, list[str]]:
    """The library, and a warning if the bands must go after all.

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
        return library, []

    is_short = ~spans[:, usual].all(1)
    X = torch.from_numpy(inputs.glimpse()[:, common[inputs.used]]).double()
    E = torch.from_numpy(library.values[:, common].clip(min=0)).double()
    A = solve_pixels(Problem(make_model(illumination=True), X, E.clamp(max=1)), tol=1e-4).z[:, : len(E)].numpy()
    is_absent = is_short & (np.quantile(A, 1 - _HARDLY_ANY, 0) < _TRACE) & (common.sum() > 2 * (A > 0).sum(1).mean())

    values = library.values.copy()
    for row in np.flatnonzero(is_absent):
        known = np.flatnonzero(has_value[row])[axis[has_value[row]].argsort()]
        values[row, usual] = np.interp(axis[usual], axis[known], values[row, known])
    notes = list(library.notes)
    if is_absent.any():
        notes.append(
            f"No pixel holds {_named(library, is_absent)} in the bands that all the spectra cover. So that the other "
            "bands can be used, the last values of these short spectra were carried on."
        )
    warnings = []
    if (lost := usual & np.isnan(values).any(0)).sum() > _BEARABLE_LOSS * usual.sum():
        warnings.append(
            f"{lost.sum()} of {usual.sum()} bands were dropped, {describe_bands(lost)}, because there are no values "
            f"for {_named(library, is_short & ~is_absent)}, which the scene may hold. Give a spectrum that covers them."
        )
    return replace(library, values=values, notes=notes), warnings


def _named(library: Library, rows: np.ndarray) -> str:
    names = [library.names[row] for row in np.flatnonzero(rows)]
    return ", ".join(names[:_MOST_NAMED]) + (f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED))
