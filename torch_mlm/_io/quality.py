"""Quality flags: what their codes mean, and bands of flags or other layers that lie among a cube's reflectances."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .band_names import is_not_reflectance
from .cf import as_text
from .cube import Cube, RowReader

Decoder = Callable[[np.ndarray], np.ndarray]  # From whole-numbered codes to True where the ground is seen.

_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)  # No data, defective, cloud shadow, two kinds of cloud, and cirrus.
_QA60_HIDDEN = 0b11 << 10  # Opaque cloud and cirrus.
_QA_PIXEL_HIDDEN = 0b11111  # Fill, dilated cloud, cirrus, cloud and cloud shadow.
_FMASK_HIDDEN = 0b1111  # Cirrus, cloud, next to cloud, and cloud shadow.
_HIDING_MEANING = re.compile(r"cloud|cld|cirrus|no_?data|^fill", re.IGNORECASE)
_CLEAR_MEANING = re.compile(r"^(no|not|non)_?cl|free|clear", re.IGNORECASE)


def clear_in_scl(classes: np.ndarray) -> np.ndarray:
    """Sentinel-2's scene classification."""
    return ~np.isin(classes, _SCL_HIDDEN)


def clear_in_qa60(bits: np.ndarray) -> np.ndarray:
    """Sentinel-2's cloud mask, as Earth Engine serves it."""
    return (bits & _QA60_HIDDEN) == 0


def clear_in_qa_pixel(bits: np.ndarray) -> np.ndarray:
    """Landsat Collection 2's pixel quality."""
    return (bits & _QA_PIXEL_HIDDEN) == 0


def clear_in_fmask(bits: np.ndarray) -> np.ndarray:
    """The quality layer of HLS."""
    return (bits & _FMASK_HIDDEN) == 0


def clear_where_zero(flags: np.ndarray) -> np.ndarray:
    return flags == 0


# Fmask must be spelled as HLS spells it, because Digital Earth's "fmask" holds other codes.
_DECODERS = {
    "(?i:scl)": clear_in_scl,
    "(?i:qa60)": clear_in_qa60,
    "(?i:qa_pixel)": clear_in_qa_pixel,
    "Fmask": clear_in_fmask,
}


def decoder_by_name(name: str) -> Decoder | None:
    """The decoder of the codes that a band, a variable or a file of this name holds."""
    for pattern, decoder in _DECODERS.items():
        if re.search(rf"(?<![a-zA-Z0-9]){pattern}(?![a-zA-Z0-9])", name):
            return decoder
    return None


def decoder_by_meanings(attributes: Mapping[str, Any]) -> Decoder | None:
    """A decoder from CF's `flag_meanings`, with `flag_masks` for bits or `flag_values` for classes."""
    meanings = as_text(attributes.get("flag_meanings", "")).replace(",", " ").split()
    codes = np.ravel(attributes.get("flag_masks", attributes.get("flag_values", [])))
    if len(codes) != len(meanings) or codes.dtype.kind not in "iu":
        return None
    hiding = [bool(_HIDING_MEANING.search(meaning) and not _CLEAR_MEANING.search(meaning)) for meaning in meanings]
    if not any(hiding):
        return None
    if "flag_masks" in attributes:
        hidden_bits = np.bitwise_or.reduce(codes[hiding].astype(np.int64))
        return lambda bits: (bits & hidden_bits) == 0
    return lambda classes: ~np.isin(classes, codes[hiding])


def decode_flags(codes: np.ndarray, decoder: Decoder) -> np.ndarray:
    """True where the ground is seen. Codes may come as floats, in which NaN is no data."""
    known = np.isfinite(codes)
    return known & decoder(np.where(known, codes, 0).astype(np.int64))


def with_cloud_flags(cube: Cube, name: str, codes: RowReader, decoder: Decoder) -> Cube:
    """The cube, masked where these flags say that the ground is hidden. `codes` reads them by rows."""
    masked = cube.with_mask(lambda start, stop: decode_flags(codes(start, stop), decoder))
    masked.remarks.note(f"Pixels that {name} flags as cloud, shadow or no data are masked.")
    return replace(masked, cloud_flags=(*cube.cloud_flags, name))


def without_other_layers(cube: Cube) -> Cube:
    """The cube without the bands whose names say that they hold no reflectance. Flags and alpha among them mask it."""
    others = {index: name for index, name in enumerate(cube.band_names or ()) if is_not_reflectance(name)}
    if not others or len(others) == cube.bands:
        return cube
    good = cube.good_bands.copy()
    good[list(others)] = False
    cube.remarks.note(f"These bands hold no reflectance, and were left out: {', '.join(others.values())}.")
    cube = replace(cube, good=good)
    for index, name in others.items():
        cube = _masked_by_band(cube, index, name)
    return cube


def _masked_by_band(cube: Cube, index: int, name: str) -> Cube:
    def band(start: int, stop: int) -> np.ndarray:
        return cube.read(start, stop)[..., index]

    if name.strip().lower() == "alpha":
        return cube.with_mask(lambda start, stop: band(start, stop) > 0)
    decoder = decoder_by_name(name)
    return cube if decoder is None else with_cloud_flags(cube, name, band, decoder)
