"""What quality flags mean: by what their file states, by their product, or by the words of their name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._common.remarks import Topic, listed
from .band_names import words_of
from .cf import as_text, numbers_of
from .cube import Cube, Decoder, RowReader

_LEAST_IN_COLLECTION_2 = 1 << 12  # Landsat's pixel quality is above this in Collection 2, and was below it in 1.
_LAST_FMASK_CLASS = 5

_NOT = r"\b(no|not|non|un|without) ?"
_HIDING = r"cloud[sy]?|cirrus|opaque|no ?data"
_HIDING_IN_MASKS = rf"{_HIDING}|(?<!cast )shadows?|haze( light| heavy)?|fill|bad|invalid|unusable|excluded?|flags?"
_KEEPING = r"clear( ?sky)?|valid|usable|good|keep|contiguity|data ?mask|alpha"
_CLOUDLESS = re.compile(rf"{_NOT}(cl[od]|cirrus|shadow)|free\b|\b(cloud|shadow)less")
# What may follow one of those words in the name of a mask. After any other, as in "cloud probability", it is none.
_ENDING = rf"( ?(mask|flag|map|layer|pixel|binary)s?\b| (and|{_HIDING_IN_MASKS})\b| v?\d|$)"
_HIDING_MEANING = re.compile(
    rf"cloud|cld|cirrus|no ?data|^fill|^shadows?$|\b(bad|invalid|missing|defective)\b|{_NOT}(clear|valid|usable)"
)
_HARMLESS_MEANING = re.compile(rf"{_CLOUDLESS.pattern}|\b(low|none)\b|^(?!{_NOT}).*clear")
_LEGEND_ENTRY = re.compile(r"\b(\d{1,3}) ?[=:] ?([a-z][a-z _-]*)", re.IGNORECASE)  # as in "0 = clear, 1 = cloud"
_ABOUT_QUALITY = re.compile(r"\b(b?qa|qc|quality|flags?|\w*mask|cloud\w*)\b")


def _hiding_classes(*classes: int) -> Decoder:
    return lambda codes: ~np.isin(codes, classes)


def _hiding_bits(*bits: int) -> Decoder:
    return lambda codes: (codes & sum(1 << bit for bit in bits)) == 0


def clear_where_zero(codes: np.ndarray) -> np.ndarray:
    return codes == 0


def clear_where_set(codes: np.ndarray) -> np.ndarray:
    return codes != 0


clear_in_scl = _hiding_classes(0, 1, 3, 8, 9, 10)  # no data, defective, cloud shadow, two kinds of cloud, cirrus
clear_in_qa_pixel = _hiding_bits(0, 1, 2, 3, 4)  # fill, dilated cloud, cirrus, cloud, cloud shadow
clear_in_hls = _hiding_bits(0, 1, 2, 3)  # cirrus, cloud, next to cloud, cloud shadow


def _clear_in_pixel_qa(codes: np.ndarray) -> np.ndarray:
    """Collection 1's has fill, cloud shadow and cloud in other bits. Some catalogues call Collection 2's so too."""
    return np.where(codes < _LEAST_IN_COLLECTION_2, _hiding_bits(0, 3, 5)(codes), clear_in_qa_pixel(codes))


def _clear_in_fmask(codes: np.ndarray) -> np.ndarray:
    """Digital Earth Australia's classes are no data, clear, cloud, shadow, snow and water. Higher codes are HLS's."""
    return np.where(codes <= _LAST_FMASK_CLASS, _hiding_classes(0, 2, 3)(codes), clear_in_hls(codes))


def _clear_in_modis_state(codes: np.ndarray) -> np.ndarray:
    """The lowest two bits are 1 for cloudy and 2 for mixed. Bit 2 is cloud shadow, and 10 a second test for cloud."""
    return _hiding_classes(1, 2)(codes & 3) & _hiding_bits(2, 10)(codes)


# By the words of their names. The first that matches counts.
_PRODUCTS: dict[str, Decoder] = {
    "scl": clear_in_scl,
    "qa60": _hiding_bits(10, 11),  # opaque cloud, cirrus
    "qa pixel": clear_in_qa_pixel,
    "pixel (qa|quality)": _clear_in_pixel_qa,
    "bqa": _hiding_bits(0, 4),  # Landsat Collection 1 level 1: fill, cloud
    "cloud qa": _hiding_bits(1, 2, 3),  # Landsat 4 to 7: cloud, cloud shadow, next to cloud
    "cfmask|fmask4": _hiding_classes(2, 4, 255),  # cloud shadow, cloud, fill
    "fmask": _clear_in_fmask,
    "s2cloudless mask": _hiding_classes(0, 2),  # Digital Earth Australia: no data, cloud
    "state (1km|500m|250m|qa)": _clear_in_modis_state,
    "qf1": _hiding_bits(3),  # VIIRS: probably or surely cloudy
    "qai": _hiding_bits(0, 1, 2, 3),  # FORCE: no data, two bits of cloud, cloud shadow
}
_SET_WHERE_HIDDEN = "clm|udm1?"  # MAJA's and Sentinel Hub's cloud mask, and Planet's first mask of unusable data


def decoder_by_product(name: str) -> Decoder | None:
    """The decoder of the codes that a band, a variable or a file of this name holds."""
    if re.search("(?<![a-zA-Z0-9])Fmask(?![a-zA-Z0-9])", name):  # Only its capital tells HLS's from the others.
        return clear_in_hls
    words = " ".join(words_of(name))
    return next((decoder for pattern, decoder in _PRODUCTS.items() if re.search(rf"\b({pattern})\b", words)), None)


def decoder_by_words(name: str, is_mask: bool) -> Decoder | None:
    """For a layer that is set where its name says: in cloud_mask that is cloud, and in clear_sky the ground.

    A shadow or a flag of any kind counts only if the user has said that the layer `is_mask`.
    """
    words = " ".join(words_of(name))
    hiding = _HIDING_IN_MASKS if is_mask else f"{_HIDING}|cloud shadows?"
    if _CLOUDLESS.search(words):
        return clear_where_set
    if re.search(rf"{_NOT}({_KEEPING})\b|\b({_SET_WHERE_HIDDEN})\b", words):
        return clear_where_zero
    if re.search(rf"(?<!no )\b({_KEEPING}){_ENDING}", words):
        return clear_where_set
    return clear_where_zero if re.search(rf"\b({hiding}){_ENDING}", words) else None


def decoder_by_attributes(attributes: Mapping[str, Any]) -> Decoder | None:
    """From CF's `flag_meanings`, Open Data Cube's `flags_definition`, or a legend in a description."""
    if isinstance(definition := attributes.get("flags_definition"), Mapping):
        flags = []
        for name, field in definition.items():
            bits = np.ravel(field["bits"]).tolist()
            for value, meaning in field["values"].items():
                if meaning is not False:
                    meaning = name if meaning is True else str(meaning)
                    flags.append((meaning, sum(1 << bit for bit in bits), int(value) << min(bits)))
        return _decoder(flags)

    meanings = " ".join(map(as_text, np.ravel(attributes.get("flag_meanings", "")))).replace(",", " ").split()
    masks, values = (numbers_of(attributes.get(key, [])).astype(np.int64) for key in ("flag_masks", "flag_values"))
    if meanings and len(meanings) in (len(masks), len(values)):
        # A condition holds where the masked bits have its value, or without values where any of them is set.
        own_masks = masks.tolist() if len(masks) == len(meanings) else [-1] * len(meanings)
        own_values = values.tolist() if len(values) == len(meanings) else [None] * len(meanings)
        return _decoder(list(zip(meanings, own_masks, own_values, strict=True)))
    described = " ; ".join(as_text(attributes.get(key, "")) for key in ("long_name", "description", "comment"))
    return decoder_by_legend({int(code): meaning for code, meaning in _LEGEND_ENTRY.findall(described)})


def decoder_by_legend(legend: Mapping[int, str]) -> Decoder | None:
    """From the name of each code."""
    return _decoder([(meaning, -1, code) for code, meaning in legend.items()])


def _decoder(flags: Sequence[tuple[str, int, int | None]]) -> Decoder | None:
    """Each flag is a meaning, its bits and their value. If none hides the ground, one that says "clear" must hold."""
    worded = [(" ".join(words_of(meaning)), mask, value) for meaning, mask, value in flags]
    hiding = [flag for flag in worded if _HIDING_MEANING.search(flag[0]) and not _HARMLESS_MEANING.search(flag[0])]
    clear = [flag for flag in worded if re.search(rf"\b({_KEEPING})\b", flag[0]) or _CLOUDLESS.search(flag[0])]

    def decode(codes: np.ndarray) -> np.ndarray:
        holds = [
            (codes & mask) != 0 if value is None else (codes & mask) == value for _, mask, value in hiding or clear
        ]
        return ~np.any(holds, 0) if hiding else np.any(holds, 0)

    return decode if hiding or clear else None


def decode_flags(codes: np.ndarray, decoder: Decoder) -> np.ndarray:
    """True where the ground is seen. Codes may come as floats, in which NaN is no data."""
    known = np.isfinite(codes)
    return known & decoder(np.where(known, codes, 0).astype(np.int64))


def with_cloud_flags(cube: Cube, name: str, codes: RowReader, decoder: Decoder) -> Cube:
    """The cube, masked where these flags say that the ground is hidden. `codes` reads them by rows."""
    masked = cube.with_mask(lambda start, stop: decode_flags(codes(start, stop), decoder))
    masked.remarks.note(f"Pixels that {name} flags as cloud, shadow or no data are masked.", topic=Topic.MASK)
    return replace(masked, cloud_flags=(*cube.cloud_flags, name))


def decoder_for_mask(name: str, attributes: Mapping[str, Any]) -> Decoder | None:
    """For one of several bands or variables that the user has given as a mask."""
    return decoder_by_attributes(attributes) or decoder_by_product(name) or decoder_by_words(name, is_mask=True)


def with_flag_layers(cube: Cube, layers: Mapping[str, RowReader], stated: Mapping[str, Decoder | None]) -> Cube:
    """The cube, masked by those of the layers beside its bands that are flags. Its file has `stated` what some mean."""
    for name, codes in layers.items():
        if name.strip().lower() == "alpha":
            cube = cube.with_mask(_where_positive(codes))
        elif decoder := stated.get(name) or decoder_by_product(name) or decoder_by_words(name, is_mask=False):
            cube = with_cloud_flags(cube, name, codes, decoder)
    return cube


def _where_positive(codes: RowReader) -> RowReader:
    return lambda start, stop: codes(start, stop) > 0


def with_own_flags(cube: Cube, has_mask: bool) -> Cube:
    """The cube, masked by the flags among its bands. Unless the user `has_mask`, flags that mean nothing are named."""

    def band(index: int) -> RowReader:
        return lambda start, stop: cube.read(start, stop)[..., index]

    names = {index: cube.band_names[index] for index in np.flatnonzero(cube.is_layer).tolist() if cube.band_names}
    stated = {names[index]: decoder for index, decoder in cube.decoders.items() if index in names}
    masked = with_flag_layers(cube, {name: band(index) for index, name in names.items()}, stated)
    unread = [name for name in (*names.values(), *cube.other_layers) if _ABOUT_QUALITY.search(" ".join(words_of(name)))]
    if unread and not masked.cloud_flags and not has_mask:
        masked.remarks.warn(
            f"Nothing says what the codes of {listed(unread)} mean, so no cloud was masked by them. Give a "
            "mask that is true where the ground is clear.",
            topic=Topic.MASK,
        )
    return masked
