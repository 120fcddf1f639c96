"""Spectra as another sensor would see them."""

from typing import Any

import numpy as np

from ..._paths import as_path
from ..bands import band_keys
from ..cube import Cube
from ..errors import flag, reading
from ..source import File
from . import read_spectra
from .spectra import Hint, Spectra

_COVERED = 0.9  # The share of a band's response that a spectrum must cover.
_WIDEST_GUESS = 20.0  # nm


def responses_of(cube: Cube, table: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """Wavelengths and weights, both (bands, points), and a phrase that says where they came from."""
    if table is not None:
        with reading(path := as_path(table)):
            found = read_spectra(File(path), Hint())
            if found.wavelengths is None or len(found.values) != cube.bands:
                raise ValueError(
                    f"It needs wavelengths and {cube.bands} responses, one to a band, but has {len(found.values)}."
                )
        order = found.wavelengths.argsort()
        grid = found.wavelengths[order]
        weights = np.nan_to_num(found.values[:, order]).clip(0) * np.gradient(grid)
        if cube.wavelengths is not None:  # Otherwise the table's order is the bands'.
            centres = weights @ grid / weights.sum(1).clip(1e-300)
            weights = weights[centres.argsort()[cube.wavelengths.argsort().argsort()]]
        return np.broadcast_to(grid, weights.shape), weights, f"by the responses in {path.name}"
    assert cube.wavelengths is not None
    widths, how = cube.widths, "by their widths"
    if widths is None:
        centres = np.unique(cube.wavelengths)
        spacing = np.gradient(centres) if len(centres) > 1 else np.array([_WIDEST_GUESS])
        widths = np.interp(cube.wavelengths, centres, spacing.clip(max=min(_WIDEST_GUESS, 1.5 * np.median(spacing))))
        how = f"with their spacing, at most {_WIDEST_GUESS:g} nm, for their widths, which the cube does not state"
    steps = np.linspace(-1.5, 1.5, 181)
    grid = cube.wavelengths[:, None] + widths[:, None] * steps
    return grid, np.broadcast_to(0.5 ** (4 * steps**2), grid.shape), how


def resample(values: np.ndarray, wavelengths: np.ndarray, grid: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each spectrum, linear between its points, averaged over each band. NaN where it does not cover the band."""
    order = wavelengths.argsort(kind="stable")
    x, result = wavelengths[order], np.empty((len(values), len(grid)))
    steps = np.diff(x)
    # A stretch that was cut out of the grid is missing too.
    typical = np.array([np.median(steps[max(i - 8, 0) : i + 9]) for i in range(len(steps))])
    cut = (steps > 4 * typical) & (steps > 30)
    crossing = np.append(cut, False)[(np.searchsorted(x, grid, "right") - 1).clip(0)]
    whole = np.isfinite(values).all(1) & (len(values) > len(x))
    if whole.any():  # Resampling is linear, so many spectra without gaps share one matrix.
        result[whole] = values[whole] @ resample(np.eye(len(x)), wavelengths, grid, weights)
    for k, row in zip(np.flatnonzero(~whole), values[~whole][:, order], strict=True):
        seen = np.interp(grid, x, row, np.nan, np.nan)
        covered = weights * (np.isfinite(seen) & ~crossing)
        total = covered.sum(1)
        enough = (total >= _COVERED * weights.sum(1)) & (total > 0)
        result[k] = np.where(enough, (covered * np.nan_to_num(seen)).sum(1) / np.where(enough, total, 1), np.nan)
    return result


def _by_name(values: np.ndarray, names: list[str] | None, cube: Cube, notes: list[str]) -> np.ndarray | None:
    own, wanted = band_keys(names), band_keys(cube.band_names)
    if own and wanted and 2 * len(set(own) & set(wanted)) > min(len(own), len(wanted)):
        notes.append("The bands of the library and the cube were paired by name.")
        return np.stack(
            [values[:, own.index(key)] if key in own else np.full(len(values), np.nan) for key in wanted], 1
        )
    numbers = [float(key[1:].replace("A", ".5")) for key in own or () if key[0] == "B"]
    if numbers != sorted(numbers):
        raise ValueError(
            f"Its bands {', '.join((own or [])[:4])} … are out of order, and the cube does not name the same. Set "
            f"{flag('sensor')}, or put the columns in the cube's order."
        )
    return None


def on_bands(values: np.ndarray, spectra: Spectra, cube: Cube, responses: Any, notes: list[str]) -> np.ndarray:
    """The spectra's `values`, paired with the cube's bands by name, by wavelength or by position."""
    wavelengths = spectra.wavelengths
    if wavelengths is None and (named := _by_name(values, spectra.band_names, cube, notes)) is not None:
        return named
    if responses is None and (wavelengths is None or cube.wavelengths is None):
        if values.shape[1] == cube.bands:
            if wavelengths is not None or cube.wavelengths is not None:
                notes.append(
                    "Only one of the cube and the library lists wavelengths, so their bands are paired in order."
                )
            return values
        side, fix = (
            ("library", "Add its wavelengths")
            if wavelengths is None
            else ("cube", f"Set {flag('wavelengths')} or {flag('sensor')}")
        )
        raise ValueError(
            f"The cube has {cube.bands} bands and the library {values.shape[1]}, and the {side} lists no wavelengths "
            f"to resample by. {fix}, or pass spectra with {cube.bands} bands."
        )
    if wavelengths is None:
        raise ValueError("The library lists no wavelengths to apply the sensor responses to. Add them.")
    if responses is None and cube.wavelengths is not None:
        nearest = np.abs(cube.wavelengths[:, None] - wavelengths).argmin(1)
        if len(wavelengths) == cube.bands and np.allclose(wavelengths, cube.wavelengths, rtol=0, atol=0.06):
            return values
        if len(wavelengths) < 1.5 * cube.bands and np.allclose(
            wavelengths[nearest], cube.wavelengths, rtol=0, atol=0.06
        ):
            return values[:, nearest]
        # A few wavelengths, each inside one broad band, are those bands' own values.
        if len(wavelengths) <= 16 and cube.widths is not None and len(set(nearest)) == cube.bands:
            if (abs(wavelengths[nearest] - cube.wavelengths) <= cube.widths / 2).all():
                return values[:, nearest]
    grid, weights, how = responses_of(cube, responses)
    notes.append(f"The library was resampled to the cube's bands {how}.")
    return resample(values, wavelengths, grid, weights)
