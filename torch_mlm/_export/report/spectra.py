"""The measured and fitted spectra that a report can show, and arrays as text for the page to hold.

A result keeps the measured spectra of a regular grid of its pixels, as `preview`, and what the fit leaves of them, as
`residual`. With both, the page needs no physics.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._results.drift import Appearance
from ..layers import LayeredResult, values_at
from .shown import smallest_step

# The printable characters that neither JSON nor a script element needs escaped.
DIGITS = "".join(character for character in map(chr, range(35, 127)) if character not in "<\\")
_DIGIT_BYTES = np.frombuffer(DIGITS.encode(), np.uint8)

_MOST_PIXELS_AT_ONCE = 4096
_MOST_ABUNDANCES_AT_ONCE = 1_000_000
_MOST_COMPARED_PIXELS = 4096
_SMALLEST_RESIDUAL = 1e-9


def as_digits(values: np.ndarray, digits: int) -> dict[str, Any]:
    """Each value as its number of equal steps above the lowest, in so many `DIGITS`. The highest number is NaN."""
    values = np.asarray(values, np.float32).ravel()
    known = np.isfinite(values)
    base = len(DIGITS)
    missing = base**digits - 1
    low = float(values[known].min()) if known.any() else 0.0
    high = float(values[known].max()) if known.any() else 0.0
    step = (high - low) / (missing - 1) or 1.0

    steps = np.round((values - low) / step).clip(0, missing - 1)
    numbers = np.where(known, steps, missing).astype(np.int32)
    lowest_first = np.stack([numbers // base**place % base for place in range(digits)], 1)
    return {"low": low, "step": step, "digits": digits, "text": _DIGIT_BYTES[lowest_first].tobytes().decode()}


def preview_residual(layered: LayeredResult) -> np.ndarray:
    """Measured less fitted, of the shape of `preview`."""
    measured = layered.arrays["preview"]
    step = layered.inferred.preview_steps[0]
    needed = ("abundances", "optical_abundances", "continuum", *layered.result.unknowns)
    names = [name for name in needed if name in layered.maps]
    rows_at_once = 1
    if step == 1:  # The rows follow each other, so several can be read together.
        pixels_at_once = min(_MOST_PIXELS_AT_ONCE, _MOST_ABUNDANCES_AT_ONCE // len(layered.result.names))
        rows_at_once = max(1, pixels_at_once // layered.columns)

    kept_rows = _kept_rows(layered).tolist()
    residual = np.empty(measured.shape, np.float16)
    for row in range(0, len(measured), rows_at_once):
        first = kept_rows[row] * layered.columns
        pixels = {name: layered.maps[name][first : first + rows_at_once * layered.columns][::step] for name in names}
        fitted = layered.result.fitted(pixels)[:, layered.arrays["bands_used"]]
        rows = slice(row, row + rows_at_once)
        residual[rows] = measured[rows] - fitted.reshape(-1, *measured.shape[1:])
    return residual


def _kept_rows(layered: LayeredResult) -> np.ndarray:
    images = len(layered.inferred.dates or [None])
    return np.arange(layered.rows).reshape(images, -1)[:, :: layered.inferred.preview_steps[0]].ravel()


def appearance_of(images: Sequence[LayeredResult]) -> Appearance | None:
    """Of the classes on one date, from the kept pixels of its images. It is None if they are all masked."""
    parts = []
    for layered in images:
        if "residual" not in layered.arrays:
            layered.arrays["residual"] = preview_residual(layered)
        columns = np.arange(0, layered.columns, layered.inferred.preview_steps[0])
        pixels = (_kept_rows(layered)[:, None] * layered.columns + columns).ravel()
        spectra = [layered.arrays[name][:].reshape(len(pixels), -1) for name in ("preview", "residual")]
        kept = np.flatnonzero(np.isfinite(spectra[1][:, 0]))
        kept = kept[:: len(kept) * len(images) // _MOST_COMPARED_PIXELS + 1]
        fractions = layered.result.by_class(values_at(layered.maps["abundances"], pixels[kept]))
        parts.append([fractions, *(values[kept].astype(np.float32) for values in spectra)])
    fractions, measured, residuals = (np.concatenate(own) for own in zip(*parts, strict=True))
    return Appearance.of(fractions, measured, residuals) if len(fractions) else None


def packed_spectra(layered: LayeredResult, most_values: int) -> dict[str, Any]:
    """The kept spectra for the page, thinned further if they have more than so many values."""
    rows, columns, bands = layered.arrays["preview"].shape
    thinning = smallest_step(rows, columns, most_values // bands)
    measured = layered.arrays["preview"][:][::thinning, ::thinning]
    residual = layered.arrays["residual"][:][::thinning, ::thinning].astype(np.float32)

    # Relative to its own largest value, each pixel's residual needs only one digit.
    largest = np.abs(residual).max(-1, keepdims=True).clip(_SMALLEST_RESIDUAL)
    return {
        "step": layered.inferred.preview_steps[0] * thinning,
        "measured": as_digits(measured, digits=2),
        "relativeResidual": as_digits(residual / largest, digits=1),
        "largestResidual": as_digits(largest, digits=3),
    }
