"""EnMAP-Box's spectral libraries: a GeoPackage or GeoJSON layer with a field of profiles.

A profile is a JSON object with the values `y`, and perhaps the wavelengths `x`, their `xUnit` and a bad band
list `bbl`.
"""

import json
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..source import File
from ..wavelengths import in_nanometres
from .base import Hint, Spectra, SpectraFormat
from .titles import CLASS, NAME

_STYLES = "layer_styles"  # The table in which QGIS keeps a GeoPackage's colours.
_PICKLE = b"\x80"


def _claims(file: File) -> bool:
    return file.suffix in (".gpkg", ".geojson")


def _read(file: File, hint: Hint) -> Spectra:
    fields = _fields(file)
    holders = [title for title, cells in fields.items() if any(map(_is_profile, cells))]
    if not holders:
        raise InputError(
            "It has no field of spectral profiles. Pass a library that EnMAP-Box saved, or use places as regions."
        )
    chosen = file.part if file.part in holders else holders[0]
    rows = [row for row, cell in enumerate(fields[chosen]) if cell]
    profiles = [_profile(fields[chosen][row], row) for row in rows]
    _check_one_grid(profiles)
    labels = {title: [_label(cells[row]) for row in rows] for title, cells in fields.items() if title not in holders}
    spectra = Spectra(
        values=np.array([_values(profile) for profile in profiles]),
        wavelengths=_wavelengths(profiles[0]),
        names=next((cells for title, cells in labels.items() if NAME.fullmatch(title)), None),
        classes=next((cells for title, cells in labels.items() if CLASS.fullmatch(title)), None),
        labels=labels,
    )
    if len(holders) > 1 and chosen != file.part:
        spectra.remarks.note(
            f"The profiles in the field {chosen} were read. For others, name the library {file.path.name}#{holders[1]}."
        )
    if empty := len(fields[chosen]) - len(rows):
        spectra.remarks.note(f"{empty} of the features in {file.path.name} have no profile, and were left out.")
    return spectra


def _fields(file: File) -> dict[str, list[Any]]:
    """The attribute table of the file's one layer, or of the layer that was named."""
    import pyogrio

    try:
        layers = [name for name, _ in pyogrio.list_layers(file.path) if name != _STYLES]
        if file.part not in layers and len(layers) != 1:
            raise InputError(f"Its layers are {', '.join(layers)}. Name one, as in {file.path.name}#LAYER.")
        layer = file.part if file.part in layers else layers[0]
        about, _, _, columns = pyogrio.raw.read(file.path, layer=layer, read_geometry=False)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"It cannot be read as a GeoPackage or GeoJSON ({error}). Save it again.") from None
    if file.part is not None and file.part not in (layer, *about["fields"]):
        raise InputError(f"It has no layer or field {file.part}. Its fields are {', '.join(about['fields'])}.")
    return {title: column.tolist() for title, column in zip(about["fields"], columns, strict=True)}


def _is_profile(cell: Any) -> bool:
    if isinstance(cell, bytes):
        return cell.startswith((b"{", _PICKLE))
    return isinstance(cell, str) and cell.startswith("{") and '"y"' in cell


def _profile(cell: str | bytes, row: int) -> dict[str, Any]:
    if isinstance(cell, bytes) and cell.startswith(_PICKLE):
        raise InputError("Its profiles are pickled, which is unsafe to open. Export it from EnMAP-Box as GeoJSON.")
    try:
        profile = json.loads(cell)
        lists = {key: np.array(profile[key], float, ndmin=1) for key in ("x", "bbl") if profile.get(key)}
        lists["y"] = np.array(profile["y"], float, ndmin=1)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(f"The profile of feature {row + 1} is no list of numbers. Correct or remove it.") from None
    if any(values.shape != (len(lists["y"]),) for values in lists.values()):
        raise InputError(f"The lists in the profile of feature {row + 1} differ in length. Correct or remove it.")
    return lists | {"xUnit": str(profile.get("xUnit") or "")}


def _check_one_grid(profiles: list[dict[str, Any]]) -> None:
    grids = [_wavelengths(profile) for profile in profiles]
    for number, (profile, grid) in enumerate(zip(profiles, grids, strict=True), 1):
        if len(profile["y"]) != len(profiles[0]["y"]) or not _same(grid, grids[0]):
            raise InputError(
                f"Its profiles 1 and {number} have different bands. Save each sensor's in a file of its own, and "
                "pass all the files."
            )


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.allclose(first, second)


def _wavelengths(profile: dict[str, Any]) -> np.ndarray | None:
    return in_nanometres(profile.get("x"), profile["xUnit"])


def _values(profile: dict[str, Any]) -> np.ndarray:
    return np.where(profile.get("bbl", 1) == 0, np.nan, profile["y"])


def _label(cell: Any) -> str:
    """A field of whole numbers comes as floats if any of its cells is empty."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None else str(cell)


ENMAP_BOX = SpectraFormat(_claims, _read)
