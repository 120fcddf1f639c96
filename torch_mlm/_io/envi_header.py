"""ENVI headers, of cubes and of libraries. Spectral Python parses them, and GDAL their projection."""

import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError
from .cf import exposure_in
from .cube import Cube, Georeference, Packing
from .raw import RawArray
from .source import File
from .text import decode
from .wavelengths import Wavelengths, named_wavelengths, stated_wavelengths

_DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_BAND_AXES = {"bsq": 0, "bil": 1, "bip": 2}
_PLAIN_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".envi", ".rfl", ".hyspex")
_PACKED_SUFFIXES = (".gz", ".img.gz", ".tif", ".tiff")
_DESCRIPTION_SUFFIXES = (".hdr", ".lbl")  # These stand for the data file beside them. The second is a PDS label.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")  # A header beside one of these belongs to another file.
_USUAL_PADDING = 1 << 16  # Even a small file may be padded to a block of so many bytes.
_EXAMINED_PADDING = 1 << 20


def beside(path: Path, names: list[str]) -> list[Path]:
    """The files of these names in the path's folder, in any case."""
    exact = [path.with_name(name) for name in names if path.with_name(name).is_file()]
    if exact:
        return exact
    wanted = {name.lower() for name in names}
    return sorted(other for other in path.parent.iterdir() if other.name.lower() in wanted and other.is_file())


def find_header(file: File) -> Path | None:
    """The file itself if it is a header, or the header that describes it."""
    if file.suffix == ".hdr":
        return file.path
    if file.is_folder or file.suffix in _TABLE_SUFFIXES:
        return None
    stems = [file.path.name, file.path.stem]
    if file.suffix == ".gz":
        stems.append(Path(file.path.stem).stem)
    found = beside(file.path, [f"{stem}.hdr" for stem in stems])
    return found[0] if found else None


def data_file(path: Path) -> Path:
    """The file that holds the values: this one, or the one that this header or label describes."""
    if path.suffix.lower() not in _DESCRIPTION_SUFFIXES:
        return path
    found = beside(path, [path.stem + suffix for suffix in _PLAIN_SUFFIXES + _PACKED_SUFFIXES])
    found = [other for other in found if other.suffix.lower() not in _PACKED_SUFFIXES] or found
    if not found:
        raise InputError(f"The data file of {path} is missing. Put {path.stem} or {path.stem}.img beside it.")
    if len(found) > 1 and found[0].name != path.stem:
        raise InputError(f"{path} could describe {found[0].name} or {found[1].name}. Name the data file instead.")
    return found[0]


class Header:
    """The fields of an ENVI header, by their keys in lower case, and what they mean."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = decode(path).lstrip()
        self.fields = _parse(self._text, path)

    def text(self, key: str) -> str:
        return str(self.fields.get(key, ""))

    def numbers(self, key: str) -> np.ndarray | None:
        value = self.fields.get(key)
        items = [item for item in (value if isinstance(value, list) else [value]) if item]
        if not items:
            return None
        try:
            return np.array([float(item.replace("−", "-")) for item in items])
        except ValueError:
            raise InputError(f"The header's {key!r} is {value!s:.60}, not plain numbers. Correct it.") from None

    def whole_number(self, key: str, default: int | None = None) -> int:
        values = self.numbers(key)
        if values is None and default is not None:
            return default
        if values is None or len(values) != 1 or not values[0].is_integer() or values[0] < 0:
            stated = self.fields.get(key)
            raise InputError(f"The header needs a whole number for {key!r}, but has {stated!r:.60}. Correct it.")
        return int(values[0])

    def is_set(self, key: str) -> bool:
        """Whether the field is there, and holds a number other than 0."""
        values = self.numbers(key)
        return values is not None and bool(values.any())

    @property
    def band_names(self) -> list[str] | None:
        names = self.fields.get("band names")
        return names if isinstance(names, list) and len(names) == self.whole_number("bands", 0) > 1 else None

    @property
    def wavelengths(self) -> Wavelengths | None:
        stated = stated_wavelengths(self.numbers("wavelength"), self.numbers("fwhm"), self.text("wavelength units"))
        return stated or named_wavelengths(self.band_names or [])

    @property
    def good_bands(self) -> np.ndarray | None:
        bad_band_list = self.numbers("bbl")
        return None if bad_band_list is None else bad_band_list != 0

    @property
    def packing(self) -> Packing:
        prefix = "data reflectance" if "data reflectance gain values" in self.fields else "data"
        gain = self.numbers(f"{prefix} gain values")
        offset = self.numbers(f"{prefix} offset values")
        factor = self.numbers("reflectance scale factor")
        divisor = float(factor[0]) if factor is not None and factor[0] > 0 else 1.0
        if gain is not None and np.allclose(gain * divisor, 1):  # Both state the same scale.
            divisor = 1.0
        nodata = self.numbers("data ignore value")
        return Packing(
            gain=1 / divisor if gain is None else gain / divisor,
            offset=0.0 if offset is None else offset / divisor,
            nodata=() if nodata is None else (float(nodata[0]),),
            units=self.text("data units"),
        )

    @property
    def titles(self) -> tuple[str, ...]:
        """What it calls its values: the title of their axis in a plot, and its description."""
        axes = self.fields.get("z plot titles")
        return (*(axes[1:] if isinstance(axes, list) else ()), self.text("description"))

    @property
    def place(self) -> Georeference:
        fields = self.fields
        if "map info" in fields:
            return place_of(fields["map info"], fields.get("coordinate system string"), fields.get("projection info"))
        points = self.numbers("geo points")
        if points is None or len(points) % 4:
            return Georeference()
        # ENVI counts rows and columns from 1.
        gcps = [[row - 1, column - 1, lon, lat, 0] for column, row, lat, lon in points.reshape(-1, 4).tolist()]
        return Georeference("EPSG:4326", gcps=gcps)

    def describe(self, cube: Cube) -> Cube:
        """The cube with all that the header states about it. A place that the cube has already is kept."""
        stated = self.packing
        if stated.is_scaled:
            cube = replace(cube, gain=stated.gain, offset=stated.offset)
        if not (cube.place.transform or cube.place.gcps):
            cube = replace(cube, place=self.place)
        good = self.good_bands
        return replace(
            cube.with_wavelengths(self.wavelengths),
            band_names=self.band_names or cube.band_names,
            good=cube.good if good is None else good,
            nodata=stated.nodata or cube.nodata,
            units=stated.units or cube.units,
            titles=(*self.titles, *cube.titles),
            exposure=exposure_in(self._text) or cube.exposure,
        )

    def open_values(self, data: Path) -> tuple[RawArray, int]:
        """The values in the data file, and which of their axes holds the bands."""
        code = self.whole_number("data type")
        shape = [self.whole_number("lines"), self.whole_number("samples")]
        bands = self.whole_number("bands")
        interleave = self.text("interleave").lower()
        if code not in _DATA_TYPES:
            raise InputError(f"The header's data type {code} is not one of the real types {list(_DATA_TYPES)}.")
        if interleave not in _BAND_AXES and bands > 1:
            raise InputError(f"The header's interleave is {interleave!r:.60}. Set it to bsq, bil or bip.")
        band_axis = _BAND_AXES.get(interleave, 0)
        shape.insert(band_axis, bands)
        byte_order = ">" if self.whole_number("byte order", 0) else "<"
        dtype = np.dtype(byte_order + _DATA_TYPES[code])
        array = RawArray(data, tuple(shape), dtype, self.whole_number("header offset", 0))
        _check_size(array)
        return array, band_axis


def _parse(text: str, path: Path) -> dict[str, Any]:
    from spectral.io.envi import read_envi_header

    if not text.upper().startswith("ENVI"):
        raise InputError(f"{path} does not start with the word ENVI, so it is no ENVI header.")
    # The parser takes only a file, in the locale's encoding. So it gets a copy in ASCII, with other letters escaped.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, "plain.hdr")
        copy.write_bytes(("ENVI" + text[4:]).encode("ascii", "xmlcharrefreplace"))
        fields = read_envi_header(str(copy))
    return {" ".join(key.lower().split()): _unescaped(value) for key, value in fields.items()}


def _unescaped(value: str | list[str]) -> Any:
    if isinstance(value, list):
        return [_unescaped(item) for item in value]
    return re.sub(r"&#(\d+);", lambda match: chr(int(match[1])), value)


def _check_size(array: RawArray) -> None:
    size = array.path.stat().st_size
    if size == array.end or _is_padded(array, size - array.end):
        return
    cause = "The file is truncated or the header is wrong" if size < array.end else "The header is wrong"
    raise InputError(
        f"{array.path} has {size:,} bytes, but its header describes {array.end:,}. {cause}: check lines, samples, "
        "bands, data type and header offset."
    )


def _is_padded(array: RawArray, extra: int) -> bool:
    """Whether the extra bytes are filler or a short text, and no further line, band or wider type."""
    length = array.end - array.offset
    if not 0 < extra < max(length, _USUAL_PADDING):
        return False
    with open(array.path, "rb") as file:
        file.seek(array.end)
        tail = file.read(_EXAMINED_PADDING)
    is_filler = len(set(tail)) == 1
    is_short_text = tail.isascii() and extra < length // max(array.shape)
    return is_filler or is_short_text


def place_of(map_info: list[str], wkt: list[str] | None = None, projection: list[str] | None = None) -> Georeference:
    """GDAL's reading of these header fields, with their rotation and reference pixel. It takes a tiny image to ask."""
    import rasterio

    fields = {"map info": map_info, "coordinate system string": wkt, "projection info": projection}
    text = "ENVI\nsamples = 2\nlines = 2\nbands = 1\ndata type = 1\ninterleave = bsq\n"
    text += "".join(f"{key} = {{{','.join(value)}}}\n" for key, value in fields.items() if value)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Path(folder, "place.hdr").write_text(text, "utf-8")
        Path(folder, "place").write_bytes(bytes(4))
        with rasterio.open(Path(folder, "place"), driver="ENVI") as file:
            return Georeference(file.crs.to_wkt() if file.crs else None, file.transform.to_gdal())
