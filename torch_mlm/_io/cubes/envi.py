"""ENVI cubes."""

from ..._common.errors import InputError
from ..cube import Cube, CubeFormat, from_array
from ..envi_header import Header, data_file, find_header
from ..reading import Choices
from ..source import File, date_in


def _claims(file: File) -> bool:
    """Only plain ones. A TIFF, a compressed file or one with frame offsets is GDAL's, whatever header it has."""
    if file.is_tiff or file.suffix in (".jp2", ".vrt"):
        return False
    header_path = find_header(file)
    if header_path is None:
        return False
    header = Header(header_path)
    if header.is_set("minor frame offsets"):
        raise InputError("Its minor frame offsets cannot be read. Save it again as plain ENVI.")
    if data_file(file.path).suffix.lower() in (".tif", ".tiff"):
        return False
    return not header.is_set("file compression") and not header.is_set("major frame offsets")


def _read(file: File, choices: Choices) -> Cube:
    header = Header(find_header(file) or file.path)
    values, band_axis = header.open_values(data_file(file.path))
    interleave = header.text("interleave").upper() or "BSQ"
    cube = header.describe(from_array(values, band_axis, format=f"ENVI {interleave}", path=values.path))
    cube.date = date_in(header.text("acquisition time"))
    padding = values.path.stat().st_size - values.end
    if padding:
        cube.remarks.note(f"The last {padding:,} bytes of {values.path.name} were taken for padding.")
    return cube


ENVI = CubeFormat(_claims, _read)
