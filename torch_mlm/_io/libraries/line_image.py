"""Spectra as the pixels of an image of one line, as the Orfeo ToolBox writes its endmembers."""

from contextlib import closing

import numpy as np

from ..._common.errors import InputError
from ..envi_header import Header, find_header
from ..reading import Choices
from ..source import File
from .spectra import Hint, Spectra


def claims(file: File) -> bool:
    """An ENVI file of one band is ENVI's own kind of library."""
    if file.is_tiff or file.suffix in (".vrt", ".jp2"):
        return True
    header_path = None if file.suffix in (".sig", ".sed") else find_header(file)
    return header_path is not None and Header(header_path).whole_number("bands") > 1


def read(file: File, hint: Hint) -> Spectra:
    from ..cubes import open_cube
    from ..side import read_known

    with closing(open_cube(file.path, Choices())) as image:
        if min(image.rows, image.columns) > 1:
            raise InputError(
                f"It is an image of {image.rows} × {image.columns} pixels, not a spectral library. Pass a library, or "
                "an image of one line with a pixel to each spectrum."
            )
        stored, known = read_known(image, 0, image.rows)
    values = np.where(known & image.good_bands, stored * image.gain + image.offset, np.nan).astype(float)
    is_scaled = np.any(image.gain != 1) or np.any(image.offset)
    return Spectra(
        values.reshape(-1, image.bands),
        image.wavelengths,
        scale=1.0 if is_scaled else None,
        band_names=image.band_names,
    )
