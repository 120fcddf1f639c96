"""A summary as a CSV file or a GeoPackage: all of it, or none."""

import csv
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import _store
from .._io.table import as_cell
from .table import Summary


def check_target(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"A summary is saved as .csv or .gpkg, and {path} is neither. Give it one of those endings.")
    if path.exists():
        raise FileExistsError(f"{path} exists. Choose another name: nothing is overwritten.")


def write(summary: Summary, path: Path) -> None:
    check_target(path)
    with _store.writable(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial") as scratch:
            partial = Path(scratch).resolve() / path.name
            _WRITERS[path.suffix.lower()](summary, partial)
            partial.replace(path)


def _write_csv(summary: Summary, path: Path) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isnan(value):
            return None
        return as_cell(value) if isinstance(value, str) else value

    rows = summary.rows
    # With a byte-order mark, Excel reads names that are not ASCII.
    with open(path, "w", newline="", encoding="utf-8-sig", errors="replace") as file:
        csv.writer(file).writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])


def _write_geopackage(summary: Summary, path: Path) -> None:
    """A layer of the zones and one of the scene, with a feature to each date, so that a GIS can colour them."""
    import shapely
    from pyogrio import errors, raw

    outlines = summary.outlines() if summary.outlines else None
    layers = {"zones": [zone for scene in summary.scenes for zone in scene.zones.values()], "scene": summary.scenes}
    for layer, parts in layers.items():
        if not parts:
            continue
        fields = _fields(parts)
        options: dict[str, Any] = {"geometry": None}
        if outlines:
            shapes = [outlines.scene if part.zone is None else outlines.zones[part.zone] for part in parts]
            polygons = all(shape is None or shape.geom_type.endswith("Polygon") for shape in shapes)
            options = {
                "geometry": shapely.to_wkb(shapes),
                "geometry_type": "MultiPolygon" if polygons else "Unknown",
                "promote_to_multi": polygons,
                "crs": outlines.crs,
            }
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                raw.write(path, field_data=list(fields.values()), fields=list(fields), layer=layer, **options)
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise ValueError(f"The GeoPackage cannot be written ({error}). Save the summary as .csv.") from None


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


_WRITERS = {".csv": _write_csv, ".gpkg": _write_geopackage}
