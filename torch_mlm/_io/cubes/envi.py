"""ENVI cubes."""

from ..cube import Choices, Cube, from_array
from ..envi_header import band_facts, data_file, find_header, header_place, numbers, open_raw, read_header
from ..source import File

TAKES = ()


def claims(file: File) -> bool:
    """Plain ones. A TIFF, a compressed file or one with frame offsets is GDAL's, whatever header it has."""
    if file.start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")) or file.suffix in (
        ".tif",
        ".tiff",
        ".jp2",
        ".vrt",
    ):
        return False
    if not (path := find_header(file)):
        return False
    header = read_header(path)
    packed = [numbers(header, key) for key in ("file compression", "major frame offsets", "minor frame offsets")]
    if packed[2] is not None and packed[2].any():
        raise ValueError("Its minor frame offsets cannot be read. Save it again as plain ENVI.")
    tiff = data_file(file.path, path).suffix.lower() in (".tif", ".tiff")
    return not tiff and not any(values is not None and values.any() for values in packed)


def read(file: File, choices: Choices) -> Cube:
    header = read_header(path := find_header(file) or file.path)
    array, axis = open_raw(data_file(file.path, path), header)
    kind = f"ENVI {header.get('interleave', 'bsq').upper()}"
    cube = from_array(array, axis, format=kind, path=array.path, place=header_place(header), **band_facts(header))
    if extra := array.path.stat().st_size - array.end:
        cube.notes.append(f"The last {extra:,} bytes of {array.path.name} were taken for padding.")
    return cube
