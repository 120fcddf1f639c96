"""What `summarize` returns, and its files."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..._common.files import as_path, new_file, refuse_existing
from ..._export.tables import as_text_table, write_records
from .estimate import Bounded

_HECTARE = 10_000  # m²
MOST_ZONES_SHOWN = 30


class Outlines(NamedTuple):
    """Where a summary's areas are, as shapely's geometries."""

    crs: str | None
    scene: Any
    zones: dict[str, Any]


@dataclass(repr=False, eq=False)
class Summary(Mapping[str, dict[str, Any]]):
    """By the name of each class or material: its "fraction" of the explained ground, its "area", and "low" and "high".

    The last two bound the fraction, and are None without enough plots. Areas are in m², or in pixels for a result
    that is on no map. `zones` and `dates` hold a `Summary` each.
    """

    names: list[str]
    unit: str  # "m2" or "pixels"
    confidence: float
    mapped: float  # the area that has fractions
    masked: float  # the area that has none
    unexplained: float  # the part of the mapped area that the spectra do not explain, which is no class's
    uncorrected: np.ndarray  # (names,): the fractions as the map has them
    estimate: Bounded
    date: str | None = None
    zone: str | None = None
    zones: dict[str, "Summary"] = field(default_factory=dict)
    dates: dict[str, "Summary"] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    outlines: Callable[[], Outlines] | None = None

    def __getitem__(self, name: str) -> dict[str, Any]:
        if name not in self.names:
            raise KeyError(name)
        fraction, low, high, _ = (values[self.names.index(name)].item() for values in self.estimate)
        return {
            "fraction": fraction,
            "area": fraction * self.explained if self.explained else 0.0,
            "low": None if np.isnan(low) else low,
            "high": None if np.isnan(high) else high,
        }

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def explained(self) -> float:
        """The area of which the fractions are shares."""
        return self.mapped - self.unexplained

    @property
    def scenes(self) -> list["Summary"]:
        """The summaries of all the ground: this one, and each date's, without repeating any."""
        if self.date in self.dates:
            return list(self.dates.values())
        return [self, *self.dates.values()]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One to each date, zone and name, and one for any unexplained ground, as `pandas.DataFrame` takes them."""
        parts = (part for scene in self.scenes for part in (scene, *scene.zones.values()))
        return [row for part in parts for row in _rows(part)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new CSV file or GeoPackage, as the name ends in .csv or .gpkg."""
        target = as_path(path)
        check_target(target)
        with new_file(target) as partial:
            if target.suffix.lower() == ".csv":
                write_records(partial, self.rows)
            else:
                _write_geopackage(self, partial)

    def __repr__(self) -> str:
        blocks = []
        for scene in self.scenes:
            zones = list(scene.zones.values())
            blocks += [_as_text(part) for part in (scene, *zones[:MOST_ZONES_SHOWN])]
            if len(zones) > MOST_ZONES_SHOWN:
                blocks.append(f"The other {len(zones) - MOST_ZONES_SHOWN:,} zones are in the saved table.")
        return "\n\n".join([*blocks, "\n".join(self.notes)]).rstrip()


def unexplained_name(names: list[str]) -> str:
    """Of its row. A library may have a spectrum of that name, from unexplained.csv."""
    return "unexplained ground" if "unexplained" in names else "unexplained"


def _rows(part: Summary) -> list[dict[str, Any]]:
    rows = [_row(part, name) for name in part.names]
    if part.unexplained:
        blank = dict.fromkeys(
            ("fraction", "low", "high", "area_low", "area_high", "confidence", "uncorrected_fraction")
        )
        rows.append(rows[0] | blank | {"name": unexplained_name(part.names), "area": part.unexplained, "plots": 0})
    return rows


def _row(part: Summary, name: str) -> dict[str, Any]:
    found = part[name]
    column = part.names.index(name)
    bounded = found["low"] is not None
    return {
        "date": part.date,
        "zone": part.zone,
        "name": name,
        "fraction": found["fraction"],
        "low": found["low"],
        "high": found["high"],
        "area": found["area"],
        "area_low": found["low"] * part.explained if bounded else None,
        "area_high": found["high"] * part.explained if bounded else None,
        "unit": part.unit,
        "confidence": part.confidence if bounded else None,
        "plots": int(part.estimate.plots[column]),
        "uncorrected_fraction": float(part.uncorrected[column]),
        "mapped_area": part.mapped,
        "masked_area": part.masked,
        "unexplained_area": part.unexplained,
    }


def area_text(value: float, unit: str, whole: float) -> str:
    """In hectares, unless the `whole` is too small for them."""
    if unit == "pixels":
        return f"{value:,.1f} px"
    if whole >= 10 * _HECTARE:
        return f"{value / _HECTARE:,.1f} ha"
    return f"{value:,.0f} m²" if whole >= 1000 else f"{value:.4g} m²"


def _as_text(part: Summary) -> str:
    def area(value: float) -> str:
        return area_text(value, part.unit, part.mapped + part.masked)

    def percent(value: float | None) -> str:
        return "" if value is None or math.isnan(value) else f"{value:.1%}"

    title = ", ".join(filter(None, [part.zone or "The scene", part.date]))
    heading = (
        f"{title}: {area(part.mapped)} mapped, of which {area(part.unexplained)} unexplained, and "
        f"{area(part.masked)} masked"
    )
    if not part.explained:
        return heading
    lines = []
    for row in _rows(part):
        line = {"": row["name"], "share": percent(row["fraction"]), "area": area(row["area"])}
        if part.estimate.plots.any():
            line[f"{part.confidence:.0%} interval"] = f"{row['low']:.1%} to {row['high']:.1%}" if row["plots"] else ""
            line["plots"] = f"{row['plots']:,}"
        if not np.array_equal(part.estimate.fraction, part.uncorrected):
            line["uncorrected"] = percent(row["uncorrected_fraction"])
        lines.append(line)
    return f"{heading}\n{as_text_table(lines)}"


def check_target(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".gpkg"):
        raise InputError(f"A summary is saved as .csv or .gpkg, and {path} is neither. Give it one of those endings.")
    refuse_existing(path)


def _write_geopackage(summary: Summary, path: Path) -> None:
    """A layer of the zones and one of the scene, with a feature to each date, so that a GIS can colour them."""
    import geopandas
    import pyogrio

    outlines = summary.outlines() if summary.outlines else None
    layers = {"zones": [zone for scene in summary.scenes for zone in scene.zones.values()], "scene": summary.scenes}
    for layer, parts in layers.items():
        if not parts:
            continue
        frame = geopandas.GeoDataFrame(_fields(parts))
        if outlines:
            shapes = [outlines.scene if part.zone is None else outlines.zones[part.zone] for part in parts]
            frame = frame.set_geometry(shapes, crs=outlines.crs)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            try:
                pyogrio.write_dataframe(frame, path, layer=layer, promote_to_multi=True)
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise InputError(f"The GeoPackage cannot be written ({error}). Save the summary as .csv.") from None


def _fields(parts: list[Summary]) -> dict[str, np.ndarray]:
    fields = {title: np.array([getattr(part, title) for part in parts], object) for title in ("date", "zone", "unit")}
    for title in ("mapped", "masked", "unexplained"):
        fields[f"{title}_area"] = np.array([getattr(part, title) for part in parts])
    for name in parts[0].names:
        stem = name
        while f"{stem}_area".lower() in map(str.lower, fields):  # A GeoPackage's titles must differ in more than case.
            stem += "_"
        for quantity in ("fraction", "area", "low", "high"):
            fields[f"{stem}_{quantity}"] = np.array([part[name][quantity] for part in parts], float)
    return fields
