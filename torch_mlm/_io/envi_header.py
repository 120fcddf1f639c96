"""ENVI headers, of cubes and of libraries. Spectral Python parses them, and GDAL their projection."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .bands import described, to_nanometres
from .cube import Place
from .raw import RawArray
from .source import File
from .text import decode

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DATA_SUFFIXES: tuple[str, ...] = (
    "",
    ".img",
    ".dat",
    ".raw",
    ".bin",
    ".bsq",
    ".bil",
    ".bip",
    ".sli",
    ".envi",
    ".rfl",
    ".hyspex",
)
_DATA_SUFFIXES += (".gz", ".img.gz", ".tif", ".tiff")


def beside(path: Path, names: list[str]) -> list[Path]:
    """The files of these names, in any case."""
    exact = [path.with_name(name) for name in names if path.with_name(name).is_file()]
    wanted = {name.lower() for name in names}
    return exact or sorted(other for other in path.parent.iterdir() if other.name.lower() in wanted and other.is_file())


def find_header(file: File) -> Path | None:
    path = file.path
    if file.suffix == ".hdr" or file.is_folder or file.suffix in (".csv", ".tsv", ".txt", ".xlsx"):
        return path if file.suffix == ".hdr" else None
    stems = [path.name, path.stem, *[Path(path.stem).stem] * (file.suffix == ".gz")]
    return next(iter(beside(path, [f"{stem}.hdr" for stem in stems])), None)


def data_file(path: Path, header_path: Path) -> Path:
    if path != header_path:
        return path
    found = beside(path, [path.stem + suffix for suffix in _DATA_SUFFIXES])
    found = [other for other in found if other.suffix.lower() not in (".gz", ".tif", ".tiff")] or found
    if not found:
        raise ValueError(f"The data file of {path} is missing. Put {path.stem} or {path.stem}.img beside it.")
    if len(found) > 1 and found[0].name != path.stem:
        raise ValueError(f"{path} could describe {found[0].name} or {found[1].name}. Name the data file instead.")
    return found[0]


def read_header(path: Path) -> dict[str, Any]:
    from spectral.io.envi import read_envi_header

    text = decode(path).lstrip()
    if not text.upper().startswith("ENVI"):
        raise ValueError(f"{path} does not start with the word ENVI, so it is no ENVI header.")
    # The parser takes only a file, in the locale's encoding.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = Path(folder, "plain.hdr")
        plain.write_bytes(("ENVI" + text[4:]).encode("ascii", "xmlcharrefreplace"))
        header = read_envi_header(str(plain))

    def restore(value: Any) -> Any:
        if isinstance(value, list):
            return [restore(item) for item in value]
        return re.sub(r"&#(\d+);", lambda found: chr(int(found[1])), value)

    return {" ".join(key.lower().split()): restore(value) for key, value in header.items()}


def numbers(header: dict[str, Any], key: str) -> np.ndarray | None:
    value = header.get(key)
    items = [item for item in (value if isinstance(value, list) else [value]) if item]
    try:
        return np.array([float(item.replace("−", "-")) for item in items]) if items else None
    except ValueError:
        raise ValueError(f"The header's {key!r} is {str(value)[:60]}, not plain numbers. Correct it.") from None


def _whole(header: dict[str, Any], key: str, default: int | None = None) -> int:
    values = numbers(header, key)
    if values is None and default is not None:
        return default
    if values is None or len(values) != 1 or not values[0].is_integer() or values[0] < 0:
        raise ValueError(f"The header needs a whole number for {key!r}, but has {header.get(key)!r:.60}. Correct it.")
    return int(values[0])


def open_raw(data: Path, header: dict[str, Any]) -> tuple[RawArray, int]:
    """The values, and their band axis."""
    code, interleave = _whole(header, "data type"), str(header.get("interleave", "")).lower()
    shape, bands = [_whole(header, "lines"), _whole(header, "samples")], _whole(header, "bands")
    if code not in _TYPES:
        raise ValueError(f"The header's data type {code} is not one of the real types {list(_TYPES)}.")
    if interleave not in ("bsq", "bil", "bip") and bands > 1:
        raise ValueError(f"The header's interleave is {interleave!r:.60}. Set it to bsq, bil or bip.")
    axis = {"bil": 1, "bip": 2}.get(interleave, 0)
    shape.insert(axis, bands)
    dtype = np.dtype((">" if _whole(header, "byte order", 0) else "<") + _TYPES[code])
    array = RawArray(data, tuple(shape), dtype, _whole(header, "header offset", 0))
    if array.end != (size := data.stat().st_size) and not _is_padded(array, size):
        cause = "The file is truncated or the header is wrong" if size < array.end else "The header is wrong"
        raise ValueError(
            f"{data} has {size:,} bytes, but its header describes {array.end:,}. {cause}: check lines, samples, "
            "bands, data type and header offset."
        )
    return array, axis


def _is_padded(array: RawArray, size: int) -> bool:
    """Whether the rest of the file is filler or a short trailer, and no further line, band or wider type."""
    extra, length = size - array.end, array.end - array.offset
    if not 0 < extra < max(length, 1 << 16):
        return False
    with open(array.path, "rb") as file:
        file.seek(array.end)
        tail = file.read(1 << 20)
    return tail.count(tail[:1]) == len(tail) or (tail.isascii() and extra < length // max(array.shape))


def band_facts(header: dict[str, Any]) -> dict[str, Any]:
    """What a header says about the bands and the values, as fields of a `Cube`."""
    units = str(header.get("wavelength units", ""))
    facts = to_nanometres(numbers(header, "wavelength"), numbers(header, "fwhm"), units)
    names = header.get("band names")
    if isinstance(names, list) and len(names) == _whole(header, "bands", 0) > 1:
        facts = (facts or described(names)) | {"band_names": names}
    if (good := numbers(header, "bbl")) is not None:
        facts["good"] = good != 0
    if (nodata := numbers(header, "data ignore value")) is not None:
        facts["nodata"] = tuple(nodata[:1].tolist())
    kind = "data reflectance" if "data reflectance gain values" in header else "data"
    gain, offset = numbers(header, f"{kind} gain values"), numbers(header, f"{kind} offset values")
    factor = numbers(header, "reflectance scale factor")
    divisor = float(factor[0]) if factor is not None and factor[0] > 0 else 1.0
    if gain is not None and np.allclose(gain * divisor, 1):  # Both state the same scale.
        divisor = 1.0
    facts["gain"], facts["offset"] = (
        (1.0 if gain is None else gain) / divisor,
        0.0 if offset is None else offset / divisor,
    )
    description = str(header.get("description", "")).lower()
    facts["units"] = str(header.get("data units", "radiance" if re.search(r"\bradiance\b", description) else ""))
    if re.search("reflectance|rfl", description) and "data units" not in header:
        facts["units"] = ""
    return facts


def header_place(header: dict[str, Any]) -> Place:
    if "map info" in header:
        return place_of(header["map info"], header.get("coordinate system string"), header.get("projection info"))
    if (points := numbers(header, "geo points")) is not None and len(points) % 4 == 0:
        return Place(
            "EPSG:4326", gcps=[[y - 1, x - 1, lon, lat, 0] for x, y, lat, lon in points.reshape(-1, 4).tolist()]
        )
    return Place()


def place_of(map_info: list[str], wkt: list[str] | None = None, projection: list[str] | None = None) -> Place:
    """GDAL's reading of these header fields, rotation and reference pixel included."""
    import rasterio

    fields = {"map info": map_info, "coordinate system string": wkt, "projection info": projection}
    text = "ENVI\nsamples = 2\nlines = 2\nbands = 1\ndata type = 1\ninterleave = bsq\n"
    text += "".join(f"{key} = {{{','.join(value)}}}\n" for key, value in fields.items() if value)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Path(folder, "place.hdr").write_text(text, "utf-8")
        Path(folder, "place").write_bytes(bytes(4))
        with rasterio.open(Path(folder, "place"), driver="ENVI") as file:
            return Place(file.crs.to_wkt() if file.crs else None, file.transform.to_gdal())
