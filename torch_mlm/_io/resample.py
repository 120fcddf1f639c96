"""Spectra as another sensor would see them."""

from pathlib import Path
from typing import Any

import numpy as np

from .cube import Cube, reading
from .spectra import read_text

_COVERED = 0.9  # The share of a band's response that a spectrum must cover.
_WIDEST_GUESS = 20.0  # nm


def responses_of(cube: Cube, table: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """Wavelengths and weights, both (bands, points), and a phrase that says where they came from."""
    if table is not None:
        with reading(path := Path(table).expanduser()):
            found = read_text(path)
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
    for k, row in enumerate(values[:, order]):
        seen = np.interp(grid, x, row, np.nan, np.nan)
        covered = weights * (np.isfinite(seen) & ~crossing)
        total = covered.sum(1)
        enough = (total >= _COVERED * weights.sum(1)) & (total > 0)
        result[k] = np.where(enough, (covered * np.nan_to_num(seen)).sum(1) / np.where(enough, total, 1), np.nan)
    return result
