"""Each class's gain, loss and net change, in the scene and in each zone, with their intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..._common.errors import InputError
from ..._common.files import FilePath, as_path, new_file
from ..._export.layers import ChangeLayers, values_at
from ..._export.tables import as_text_table, write_records
from ..._io.places import Grid
from ..._io.places.mosaics import mosaic_of
from ..._results.data import class_members
from ..summarize.estimate import LEAST_SITES, SLOPE_PRIOR, regress
from ..summarize.table import MOST_ZONES_SHOWN, area_text, unexplained_name
from ..zones import Zones
from .visits import Visits

_DRIFT_LEFT = 0.05  # Where a drift was taken off, about this share of its error remains in a total.
_SLOPE_DOUBT = 0.3  # Plots that have hardly changed do not tell how far the map understates a change.
_SUMS_TO_ZERO = 0.02


class MapErrors(NamedTuple):
    """Standard deviations of a pixel's difference."""

    of_spectra: float  # where all its cover has changed, because the spectra are not quite the ground's
    of_drift: float  # where the drift is left in
    of_noise: np.ndarray  # (classes,)
    share_of_drift_kept: float


@dataclass(repr=False, eq=False)
class ChangeSummary(Mapping[str, dict[str, Any]]):
    """By the name of each class or material: its net "change", as a fraction of the compared ground and as an "area".

    "low" and "high" bound the change, which is "gain" less "loss". Areas are in m², or in pixels off the map. `zones`
    holds a `ChangeSummary` each.
    """

    names: list[str]
    unit: str  # "m2" or "pixels"
    confidence: float
    compared: float  # the area that is mapped and explained on both dates
    changed: float  # the part of it that is flagged
    unexplained: float  # the area that the spectra do not explain on some date
    masked: float  # the area that some date lacks
    gain: np.ndarray  # (names,), as are the next three
    loss: np.ndarray
    reach: np.ndarray  # half the width of each interval
    plots: np.ndarray  # how many lie behind each
    zone: str | None = None
    zones: dict[str, "ChangeSummary"] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> dict[str, Any]:
        if name not in self.names:
            raise KeyError(name)
        gain, loss, reach = (float(values[self.names.index(name)]) for values in (self.gain, self.loss, self.reach))
        net = gain - loss
        low, high = (max(net - reach, -1.0), min(net + reach, 1.0)) if self.compared else (None, None)
        area = net * self.compared if self.compared else 0.0
        return {"change": net, "area": area, "low": low, "high": high, "gain": gain, "loss": loss}

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One to each zone and name, and one for any unexplained ground, as `pandas.DataFrame` takes them."""
        return [row for part in (self, *self.zones.values()) for row in _rows(part)]

    def save(self, path: FilePath) -> None:
        """Write its rows to a new CSV file."""
        if as_path(path).suffix.lower() != ".csv":
            raise InputError(f"The table of a change is saved as .csv, and {path} is not. Give it that ending.")
        with new_file(as_path(path)) as partial:
            write_records(partial, self.rows)

    def __repr__(self) -> str:
        blocks = [_as_text(part) for part in (self, *list(self.zones.values())[:MOST_ZONES_SHOWN])]
        if len(self.zones) > MOST_ZONES_SHOWN:
            blocks.append(f"The other {len(self.zones) - MOST_ZONES_SHOWN:,} zones are in the saved table.")
        return "\n\n".join([*blocks, "\n".join(self.notes)]).rstrip()


def _rows(part: ChangeSummary) -> list[dict[str, Any]]:
    rows = []
    for (name, found), reach, plots in zip(part.items(), part.reach.tolist(), part.plots.tolist(), strict=True):
        row = {"zone": part.zone, "name": name} | {key: found[key] for key in ("change", "low", "high", "area")}
        row |= {f"area_{end}": found[end] and found[end] * part.compared for end in ("low", "high")}
        for side in ("gain", "loss"):
            share = found[side]
            low, high = max(share - reach, 0), min(share + reach, 1)
            row |= {side: share, f"{side}_low": low, f"{side}_high": high, f"{side}_area": share * part.compared}
        rows.append(row | {"confidence": part.confidence, "plots": plots})
    if part.unexplained:
        rows.append(
            dict.fromkeys(rows[0]) | {"zone": part.zone, "name": unexplained_name(part.names), "area": part.unexplained}
        )
    ground = {f"{kind}_area": getattr(part, kind) for kind in ("compared", "changed", "unexplained", "masked")}
    return [row | {"unit": part.unit} | ground for row in rows]


def _as_text(part: ChangeSummary) -> str:
    def area(value: float) -> str:
        return area_text(value, part.unit, part.compared + part.unexplained + part.masked)

    heading = (
        f"{part.zone or 'The scene'}: {area(part.changed)} of {area(part.compared)} have changed, "
        f"{area(part.unexplained)} are unexplained, and {area(part.masked)} masked"
    )
    if not part.compared:
        return heading
    lines = [
        {
            "": name,
            "gain": area(found["gain"] * part.compared),
            "loss": area(found["loss"] * part.compared),
            "net": area(found["area"]),
            "change": f"{found['change']:+.1%}",
            f"{part.confidence:.0%} interval": f"{found['low']:+.1%} to {found['high']:+.1%}",
        }
        for name, found in part.items()
    ]
    return f"{heading}\n{as_text_table(lines)}"


def summarize_change(
    changes: Mapping[Grid, ChangeLayers],
    names: list[str],
    zones: Zones,
    visits: Visits | None,
    errors: MapErrors,
    confidence: float,
    most_values: int,
) -> ChangeSummary:
    """Of these classes, a strip of about so many values at a time."""
    result = next(iter(changes.values())).result
    columns = [result.class_names.index(name) for name in names]
    members = class_members(result.classes or result.names)[:, columns]
    mosaic = mosaic_of("", list(changes))

    def is_mapped(grid: Grid, pixels: np.ndarray) -> np.ndarray:
        return np.isfinite(values_at(changes[grid].maps["difference"], pixels)[:, 0])

    # Each has a row for the scene, and one to each zone.
    gains, losses = np.zeros((2, 1 + len(zones.names), len(names)))
    ground = np.zeros((1 + len(zones.names), 5))
    plot_pixels = np.zeros((1 + len(zones.names), 0 if visits is None else len(visits.sites)))
    for grid, layered in changes.items():
        for rows in grid.strips(most_values // len(members)):
            pixels = grid.pixels_of(rows)
            maps = {name: values[pixels[0] : pixels[-1] + 1] for name, values in layered.maps.items()}
            difference = np.nan_to_num(maps["difference"] @ members)
            seen = np.isfinite(maps["difference"][:, 0])
            counted = mosaic.counted(grid, pixels, seen, is_mapped)
            area = (counted * zones.areas(grid, pixels))[:, None]
            shares = zones.shares(grid, rows)
            compared = seen & ~maps["unexplained"]
            gains += shares @ (area * difference.clip(min=0))
            losses -= shares @ (area * difference.clip(max=0))
            ground += (
                shares @ np.c_[area * np.c_[compared, maps["changed"], maps["unexplained"], ~seen], counted & compared]
            )
            if visits is not None:
                here = visits.covers[grid].where(grid.in_rows(visits.covers[grid].pixel, rows))
                np.add.at(plot_pixels.T, here.place, (shares[:, here.pixel - pixels[0]].toarray() * here.weight).T)
    zones.check(ground[1:].sum(1))

    def part(row: int, zone: str | None) -> ChangeSummary:
        compared, changed, unexplained, masked, count = ground[row].tolist()
        gain, loss = gains[row] / (compared or np.nan), losses[row] / (compared or np.nan)
        reach = NormalDist().inv_cdf((1 + confidence) / 2) * _deviations(errors, columns, float(gain.sum()), count)
        unit = "m2" if mosaic.grids[0].on_map else "pixels"
        plots = np.zeros(len(names), int)
        found = ChangeSummary(
            names, unit, confidence, compared, changed, unexplained, masked, gain, loss, reach, plots, zone
        )
        if visits is not None and compared:
            _correct(found, visits, plot_pixels[row] > plot_pixels[0] / 2)
        return found

    summary = part(0, None)
    summary.zones = {zone: part(row, zone) for row, zone in enumerate(zones.names, 1)}
    summary.notes = _notes(summary, visits)
    return summary


def _deviations(errors: MapErrors, columns: list[int], turnover: float, pixels: float) -> np.ndarray:
    """Of the net changes of so many pixels, of whose ground the share `turnover` has gone to another class."""
    drift = max(errors.share_of_drift_kept, _DRIFT_LEFT) * errors.of_drift
    return np.sqrt((turnover * errors.of_spectra) ** 2 + drift**2 + errors.of_noise**2 / max(pixels, 1))[columns]


def _correct(part: ChangeSummary, visits: Visits, inside: np.ndarray) -> None:
    """By the regression of the plots' measured change on the map's. The gain and the loss give way in proportion."""
    mapped = part.gain - part.loss
    net = mapped.copy()
    for column in range(len(net)):
        used = inside & np.isfinite(visits.measured[:, column])
        sites = len(np.unique(visits.sites[used]))
        if sites >= LEAST_SITES:
            x = visits.mapped[used, column]
            net[column], variance = regress(x, visits.measured[used, column], visits.sites[used], mapped[column])
            doubt = _SLOPE_DOUBT**2 * SLOPE_PRIOR / (SLOPE_PRIOR + sites * x.var())
            variance += doubt * (mapped[column] - x.mean()) ** 2
            part.reach[column] = stats.t.ppf((1 + part.confidence) / 2, sites - 2) * np.sqrt(variance)
            part.plots[column] = used.sum()
    if part.plots.all() and np.nanmedian(np.abs(visits.measured[inside].sum(1))) < _SUMS_TO_ZERO:
        net -= net.sum() * part.reach**2 / (part.reach**2).sum()  # The least certain give way most.

    gross = part.gain + part.loss
    of_gain = np.divide(part.gain, gross, out=np.full(len(net), 0.5), where=gross > 0)
    part.gain = np.maximum(part.gain + of_gain * (net - mapped), net.clip(0))
    part.loss = part.gain - net


def _notes(summary: ChangeSummary, visits: Visits | None) -> list[str]:
    by_the_map = (
        "the interval comes from how far the spectra are off, and from the drift and the noise. A change that the "
        "spectra cannot see is not in it."
    )
    if visits is None:
        return [f"Without plots, {by_the_map}"]
    notes = [
        f"{len(visits.sites):,} plots were visited twice, and {visits.unpaired:,} were not. Their paired differences "
        "correct the map, and their interval holds if they were placed at random or on a regular grid."
    ]
    if not all(part.plots.all() for part in (summary, *summary.zones.values())):
        notes.append(f"For a class or a zone with plots at fewer than {LEAST_SITES} sites, {by_the_map}")
    return notes
