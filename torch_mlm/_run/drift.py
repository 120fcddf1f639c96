"""Whether a run's dates look unlike each other or its calibration's plots, and what that does to the intervals."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch

from .._common.remarks import Level, Remark, some_of
from .._io.image import Input
from .._io.places.grid import Grid
from .._io.places.mosaics import Mosaic, mosaics_of
from .._methods.base import Method
from .._models import Physics
from .._results.data import class_members, date_labels
from .._results.drift import Appearance, drift_between, error_from, is_notable
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Problem
from .inputs import Inputs

# Pixels that are sampled.
_MOST_OF_A_DATE = 1024
_FEWEST_OF_A_DATE = 64
_MOST_IN_ALL = 16_384
_ROWS_OF_A_DATE = 16
_FEWEST_TO_A_MATERIAL = 4  # With fewer usable pixels, a date is not judged.
_LEEWAY_OF_PLOTS = 2  # Plots are seldom a fair sample of their own scene, so they may look so much further off.


class Drift(NamedTuple):
    """Of one cube."""

    errors: np.ndarray  # (dates,): the standard deviation that it adds to each fraction
    remark: Remark

    def widen(self, maps: dict[str, np.ndarray], dates: np.ndarray, method: Method) -> None:
        """Add its errors to those among some pixels' maps. `dates` (pixels,) count within the cube."""
        members = class_members(method.materials.classes or method.materials.names)
        reach = NormalDist().inv_cdf((1 + method.options.confidence) / 2)
        errors = self.errors[dates, None]
        if "abundances_std" in maps:
            maps["abundances_std"] = np.hypot(maps["abundances_std"], errors)
        estimates = {
            "abundances_interval": maps["abundances"],
            "class_abundances_interval": maps["abundances"] @ members,
        }
        for name, estimate in estimates.items():
            if name in maps:
                sides = np.hypot(maps[name] - estimate[..., None], reach * errors[..., None])
                wider = (estimate[..., None] + sides * [-1, 1]).clip(0, 1)
                maps[name] = np.where(errors[..., None] > 0, wider, maps[name])


class _Image(NamedTuple):
    item: Input
    step: int  # which of a stack's dates it is


def fit_optically(model: Physics, X: torch.Tensor, E: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The abundances (n, m) by the physics alone, and the residuals (n, bands)."""
    z = solve_pixels(Problem(model, X, E).lifted()).z
    return z[:, : len(E)], X - model.spectra(E, z)


@torch.no_grad()
def find_drift(method: Method, inputs: Inputs, between_dates: bool) -> dict[Input, Drift]:
    """Nothing, unless some date has drifted. Every rank finds the same."""
    of_plots = method.calibration.appearance if method.calibration else None
    if of_plots is not None and of_plots.residuals.shape[1] != method.bands.count:
        of_plots = None
    is_one_image = len(inputs.good) == 1 and not inputs.first.dates
    if of_plots is None and (is_one_image or not between_dates):
        return {}
    images = _images(inputs)
    mosaics = mosaics_of(list(images))
    if of_plots is None and len(mosaics) == 1:
        return {}

    members = class_members(method.materials.classes or method.materials.names)
    seen = _appearances(method, members, mosaics, images, inputs)
    if not seen:
        return {}
    best_suited = min(seen, key=lambda mosaic: seen[mosaic].misfit)
    reference = seen[best_suited] if of_plots is None else of_plots
    leeway = 1 if of_plots is None else _LEEWAY_OF_PLOTS
    drifts = {mosaic: drift_between(reference, appearance) for mosaic, appearance in seen.items()}
    drifts = {mosaic: drift for mosaic, drift in drifts.items() if is_notable(drift / leeway, reference)}
    if not drifts:
        return {}

    errors = {item: np.zeros(len(item.dates or [None])) for item in inputs.good}
    for mosaic, drift in drifts.items():
        for item, step in (images[grid] for grid in mosaic.grids if images[grid].item in errors):
            errors[item][step] = error_from(drift, reference)

    subject = f"On {some_of(mosaic.label for mosaic in drifts)}" if len(mosaics) > 1 else "In this scene"
    other = f"on {best_suited.label}" if of_plots is None else "at the calibration's plots"
    fix = "To compare two dates, use change." if of_plots is None else "Calibrate with plots of this season."
    widened = " The intervals were widened for that." if any("interval" in name for name in method.outputs()) else ""
    text = (
        f"The spectra have drifted. {subject} the materials look unlike those {other}, by up to "
        f"{max(drifts.values()) / reference.signal:.1%} of the signal, as in another season or light. So fractions may "
        f"move by {error_from(max(drifts.values()), reference):.2f} where the cover has not.{widened} {fix}"
    )
    return {item: Drift(own, Remark(text, Level.WARNING)) for item, own in errors.items()}


def _images(inputs: Inputs) -> dict[Grid, _Image]:
    """Each cube, and each date of a stack."""
    images = {}
    for item in inputs.good:
        if item.dates and item.cube.stack:
            for step, (date, label) in enumerate(zip(item.dates, date_labels(item.dates), strict=True)):
                images[Grid(item.cube.stack.place, item.shape[-3], item.columns, label, date)] = _Image(item, step)
        else:
            images[Grid(item.cube.place, item.rows, item.columns, inputs.folders[item], item.date)] = _Image(item, 0)
    return images


def _appearances(
    method: Method, members: np.ndarray, mosaics: list[Mosaic], images: dict[Grid, _Image], inputs: Inputs
) -> dict[Mosaic, Appearance]:
    size = min(max(_MOST_IN_ALL // len(mosaics), _FEWEST_OF_A_DATE), _MOST_OF_A_DATE)
    samples = {mosaic: _sample(mosaic, images, size, inputs) for mosaic in mosaics}
    samples = {mosaic: X for mosaic, X in samples.items() if len(X) >= _FEWEST_TO_A_MATERIAL * members.shape[1]}
    if not samples:
        return {}
    X = torch.cat(list(samples.values())).double()
    abundances, residuals = fit_optically(method.model, X, method.E)
    ends = np.cumsum([len(own) for own in samples.values()])[:-1]
    parts = (np.split(values, ends) for values in (abundances.numpy() @ members, X.numpy(), residuals.numpy()))
    return {mosaic: Appearance.of(*own) for mosaic, *own in zip(samples, *parts, strict=True)}


def _sample(mosaic: Mosaic, images: dict[Grid, _Image], size: int, inputs: Inputs) -> torch.Tensor:
    """At most so many usable pixels, from evenly spaced rows."""
    grids = mosaic.grids[:: math.ceil(len(mosaic.grids) / size)]
    found = [torch.zeros(0, int(inputs.used.sum()))]
    for grid in grids:
        item, step = images[grid]
        share = size // len(grids)
        count = min(grid.rows, max(math.ceil(_ROWS_OF_A_DATE / len(grids)), math.ceil(share / grid.columns)))
        rows = step * grid.rows + ((np.arange(count) + 0.5) * grid.rows / count).astype(int)
        runs = [range(rows[0], rows[-1] + 1)] if grid.size <= _MOST_IN_ALL else [range(row, row + 1) for row in rows]
        with inputs.trying(item):
            for run in runs:
                X = item.read(run).X
                found.append(X[:: math.ceil(len(X) * len(runs) / share) or 1].float())
    return torch.cat(found)
