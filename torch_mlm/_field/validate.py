"""`validate`: results against measured fractions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._common.errors import warn
from .maps import compare, open_maps

_MOST_DRAWN = 5000
_ROUNDING = 1e-6  # An interval that ends at 0 or 1 holds a measurement of just that, whatever its precision.


@dataclass(repr=False, eq=False)
class Validation(Mapping[str, dict[str, float]]):
    """By the name of each material or class: its "rmse", "mae", "bias" (estimated less measured), "r2" and "n".

    Where the result has intervals, "coverage" is the share of them that hold the measured fraction.
    """

    names: list[str]
    estimated: np.ndarray  # (places, names)
    measured: np.ndarray
    outside: int  # plots that are not in the image
    masked: int  # plots on pixels that the result lacks
    intervals: dict[str, np.ndarray] = field(default_factory=dict)  # (places, 2) by name
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self.names:
            raise KeyError(name)
        column = self.names.index(name)
        known = np.isfinite(self.measured[:, column])
        if not known.any():
            return dict.fromkeys(("rmse", "mae", "bias", "r2"), np.nan) | {"n": 0}
        measured = self.measured[known, column]
        errors = self.estimated[known, column] - measured
        mean_square = float(np.mean(errors**2))
        scores = {
            "rmse": mean_square**0.5,
            "mae": float(np.abs(errors).mean()),
            "bias": float(errors.mean()),
            "r2": 1 - mean_square / float(measured.var()) if np.ptp(measured) > 0 else np.nan,
            "n": len(errors),
        }
        if name in self.intervals:
            scores["coverage"] = _coverage(self.intervals[name][known], measured)
        return scores

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def plot(self) -> Any:
        """A matplotlib figure: estimated against measured, for each name."""
        from .._export.plots import map_grid, picture

        rows, columns = map_grid(len(self))
        figure = picture(3 * columns, 3.2 * rows)
        some = slice(None, None, len(self.measured) // _MOST_DRAWN + 1)
        for k, (name, scores) in enumerate(self.items()):
            axes = figure.add_subplot(rows, columns, k + 1)
            axes.plot([0, 1], [0, 1], color="0.6", linewidth=1)
            axes.scatter(self.measured[some, k], self.estimated[some, k], 10, alpha=0.6, linewidths=0)
            axes.set(xlabel="measured", ylabel="estimated", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect=1)
            title = f"{name[:30]}\nRMSE {scores['rmse']:.3f}, R² {scores['r2']:.2f}"
            axes.set_title(title, parse_math=False, fontsize="medium")
        return figure

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        heading = f"{'':<{width}}    RMSE     MAE    bias      R²       n"
        lines = [f"{heading}  coverage" if self.intervals else heading]
        for name, s in self.items():
            line = f"{name:<{width}}{s['rmse']:8.3f}{s['mae']:8.3f}{s['bias']:+8.3f}{s['r2']:8.2f}{s['n']:8}"
            lines.append(f"{line}{s['coverage']:10.0%}" if "coverage" in s else line)
        counts = (
            f"{len(self.measured):,} places were compared, {self.outside:,} are outside the image, and "
            f"{self.masked:,} are masked."
        )
        return "\n".join([*lines, counts, *self.notes])


def _coverage(bounds: np.ndarray, measured: np.ndarray) -> float:
    low, high = bounds.T
    held = (low - _ROUNDING <= measured) & (measured <= high + _ROUNDING)
    stated = np.isfinite(bounds).all(1)
    return float(held[stated].mean()) if stated.any() else np.nan


def validate(
    result: Any, fractions: Any, *, names: Sequence[str] | Mapping[int, str] | None = None, crs: Any = None
) -> Validation:
    """Compare a result, several, or their folders with measured fractions, from 0 to 1 or in percent.

    Args:
        fractions: plots as a table (a path, a DataFrame or a dict of columns) or a vector file, with a column to each
            material or class; or an image of fractions or of classes, as a path or an array (..., k). A table needs
            row and column, x and y, or longitude and latitude.
        names: of an image's k maps or of its class codes, if it does not say. By default they are the result's.
        crs: the projection of a table's x and y, if it is not the image's.

    >>> from torch_mlm import make_scene, unmix
    >>> scene = make_scene(3, (20, 20), bands=50, max_probability=0.5)
    >>> validate(unmix(scene.cube, endmembers=scene.endmembers), scene.abundances)["endmember 1"]["r2"] > 0.99
    True
    """
    maps = open_maps(result, "validate")
    found = compare(maps, fractions, names, crs)
    measured = found.plots.names

    if found.in_regions.any():
        warn(
            f"{found.in_regions.sum():,} of the places lie in the regions that the spectra were taken from, so they "
            "flatter the map. Validate with others."
        )

    intervals = {}
    for name in measured:
        bounds = found.bounds(maps, name)
        if bounds is not None and np.isfinite(bounds[found.usable]).any():
            intervals[name] = bounds[found.usable]

    notes = []
    if intervals:
        confidence = maps[0].result.manifest.confidence
        notes.append(f"Coverage is the share of the {confidence:.0%} intervals that hold the measured fraction.")
    notes += [*maps[0].shade_notes(measured), *found.notes]
    values = found.estimated[found.usable], found.plots.fractions[found.usable]
    return Validation(measured, *values, found.outside, found.masked, intervals, notes)
