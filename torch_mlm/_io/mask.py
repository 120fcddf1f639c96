"""Which pixels a user wants: from booleans, from an image of them, or from a product's quality flags."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._common.errors import InputError, reading
from .._common.files import as_path, is_path
from .._common.remarks import Remarks, Topic, listed, some_of
from .band_names import words_of
from .cube import Cube, Decoder, read_known
from .cubes import labelled, open_cube
from .places.grid import Grid
from .places.rasters import Raster
from .quality import (
    clear_where_set,
    clear_where_zero,
    decode_flags,
    decoder_by_legend,
    decoder_by_product,
    decoder_by_words,
    decoder_for_mask,
)
from .reading import Choices
from .side import goes_by_map, grid_of, lay_by_map
from .source import as_numpy

_PLAIN_VALUES = (0, 1, 255)  # A mask that holds no others is none of a product's, although it may be named after one.
_MOST_CLASSES = 8  # A cloud mask with more values holds probabilities.

# The bands of masks that come without their names. Blanks are no flags.
_UDM2 = ("clear", "", "shadow", "haze", "haze", "cloud", "", "udm1")
_EMIT_1 = ("cloud", "cirrus", "water flag", "spacecraft flag", "dilated cloud", "", "", "aggregate flag")
_EMIT_2 = (*_EMIT_1, "", "SpecTf cloud", "")
_EMIT_3 = ("cloud", "cirrus", "water flag", "dilated cloud", "", "SpecTf cloud", "")
_UDM2_CLASSES = 6  # Each pixel is in one of its first bands.


@dataclass
class Mask:
    """True for each pixel that is to be used, with what the user should be told about how that was found."""

    usable: np.ndarray
    remarks: Remarks = field(default_factory=Remarks)
    cloud_name: str | None = None  # its name, if only that says whether it is set on the clouds or beside them
    grid: Grid | None = None  # of the mask's own image, until it is laid on a cube
    dates: list[str | None] = field(default_factory=list)  # if it has an image to each step of time
    axes: tuple[str, ...] = ()  # their names, if it has any


def load_mask(source: Any, cube: Cube) -> np.ndarray | None:
    """(rows, columns), True where a pixel is to be used."""
    return None if source is None else read_mask(source, cube).usable


def read_mask(source: Any, cube: Cube) -> Mask:
    """The mask on the cube's (rows, columns). One image of a stack's size serves each of its steps."""
    mask = _read(source, cube)
    pixels = cube.shape[:-1]
    if cube.step is not None and mask.usable.ndim == len(cube.shape):
        mask.usable = mask.usable[_step_of(mask, cube.date, cube.step)]
    elif cube.stack is not None and any(mask.dates) and mask.dates != cube.stack.dates:
        mask.usable = mask.usable[[_step_of(mask, date, step) for step, date in enumerate(cube.stack.dates)]]
    if mask.grid is not None and goes_by_map(mask.grid, grid_of(cube)):
        _lay_on(mask, grid_of(cube))
    else:
        mask.usable = _in_cubes_order(mask, cube)

    own = _without_leading_ones(mask.usable.shape)
    if own not in (_without_leading_ones(pixels), pixels[-2:]):
        raise InputError(
            f"The mask must be True or False for each of {pixels} pixels, but has the shape {mask.usable.shape}. Give "
            "one of the cube's size, or put both on a map."
        )
    mask.remarks.note(f"The mask keeps {mask.usable.mean():.1%} of the pixels.", topic=Topic.MASK)
    mask.usable = np.broadcast_to(mask.usable.reshape(own), pixels).reshape(cube.rows, cube.columns)
    return mask


def _without_leading_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return _without_leading_ones(shape[1:]) if shape[:1] == (1,) else shape


def _in_cubes_order(mask: Mask, cube: Cube) -> np.ndarray:
    """Axes go by their names. A bare array has those of the cube as the user gave it."""
    own = mask.axes or cube.given_axes
    wanted = [axis for axis in cube.axes if axis in own]
    if len(own) != mask.usable.ndim or len(set(wanted)) != len(own):
        return mask.usable
    return mask.usable.transpose([own.index(axis) for axis in wanted])


def _read(source: Any, cube: Cube) -> Mask:
    if is_path(source) and as_path(source).suffix.lower() == ".npy":
        with reading(as_path(source)):
            return _from_array(np.load(as_path(source), allow_pickle=False), [as_path(source).stem], cube)
    if is_path(source):
        return _from_image(source, [as_path(source).stem])
    if not labelled.is_labelled(source):
        return _from_array(as_numpy(source, "The mask"), [], cube)
    if hasattr(source, "data_vars"):
        return _from_image(source, [])
    if source.dtype == bool:
        # A comparison keeps the name and the attributes of what was compared, so they say nothing about its result.
        mask = _from_image(source, None) if source.ndim > 1 else Mask(source.values)
        return replace(mask, cloud_name=_cloud_name([str(source.name)]))
    opened_from = [as_path(source.encoding["source"]).stem] if "source" in source.encoding else []
    return _from_image(source, opened_from) if source.ndim > 1 else _from_array(source.values, [str(source.name)], cube)


def _from_array(values: np.ndarray, titles: list[str], cube: Cube) -> Mask:
    if values.dtype.kind not in "biuf":
        raise InputError(f"The mask must be True or False for each of {cube.shape[:-1]} pixels, not {values.dtype}.")
    if values.ndim > 2 and values.shape[:-1] == cube.shape[:-1] and (names := _usual_names(values)):
        return _from_bands(values, ~np.isnan(values), names, {})
    return _from_codes(values, ~np.isnan(values), titles, None)


def _from_image(source: Any, titles: list[str] | None) -> Mask:
    """`titles` are what it is called from outside, which counts after what it calls itself. None ignores both."""
    with closing(open_cube(source, Choices(is_mask=True))) as image:
        # What 0 means is the decoder's to say. Many masks state it as their no-data, so that it is drawn as clear.
        image = replace(image, nodata=tuple(fill for fill in image.nodata if fill))
        values, known = (array.reshape(image.shape) for array in read_known(image, 0, image.rows))
    grid = grid_of(image)
    if values.ndim == 2:  # A table of numbers.
        return _from_codes(values, known, titles or [], None)
    if image.bands == 1 and titles is None:
        mask = Mask(values[..., 0] != 0)
    elif image.bands == 1:
        stated = image.decoders.get(0)
        if stated is None and not image.axes and image.path:
            stated = decoder_by_legend(Raster(values, known, grid, image).legend)
        mask = _from_codes(
            values[..., 0], known[..., 0], [*(image.band_names or []), *image.titles, *(titles or [])], stated
        )
    else:
        names = image.band_names or [""] * image.bands
        is_told = image.decoders or any(decoder_for_mask(name, {}) for name in names)
        mask = _from_bands(values, known, names if is_told else _usual_names(values), image.decoders)
    return replace(mask, grid=grid, dates=image.stack.dates if image.stack else [], axes=image.axes)


def _usual_names(values: np.ndarray) -> Sequence[str]:
    """Those of the product whose mask has so many bands, and flags in the same of them. There may be none."""

    def has_flags_as(names: Sequence[str]) -> bool:
        if len(names) != values.shape[-1]:
            return False
        flags = values[..., [band for band, name in enumerate(names) if name not in ("", "udm1")]]
        return bool(np.isin(np.nan_to_num(flags).clip(0), (0, 1)).all())

    # EMIT's sets several flags together, and has none on clear ground.
    if has_flags_as(_UDM2) and (classes := values[..., :_UDM2_CLASSES].sum(-1)).max() == 1 and values[..., 0].any():
        if np.isin(classes, (0, 1)).all() and not (values[..., 0] * values[..., -1] == 1).any():
            return _UDM2
    return next(filter(has_flags_as, (_EMIT_1, _EMIT_2, _EMIT_3)), ())


def _from_bands(values: np.ndarray, known: np.ndarray, names: Sequence[str], stated: dict[int, Decoder]) -> Mask:
    """A pixel is used if every band that is a flag allows it."""
    found = {band: stated.get(band) or decoder_for_mask(name, {}) for band, name in enumerate(names)}
    decoders = {band: decoder for band, decoder in found.items() if decoder}
    if not decoders:
        raise InputError(
            f"The mask must be True or False for each pixel, but has {values.shape[-1]} bands, and none is named as a "
            "flag. Save one."
        )
    mask = Mask(np.all([known[..., band] & decode_flags(values[..., band], decoders[band]) for band in decoders], 0))
    flags = listed(dict.fromkeys(names[band] for band in decoders))
    mask.remarks.note(f"The mask was read by its bands {flags}.", topic=Topic.MASK)
    return mask


def _from_codes(values: np.ndarray, known: np.ndarray, titles: list[str], stated: Decoder | None) -> Mask:
    """What the file has `stated` counts first, then a product's name, and then any word that says what is set."""
    codes = np.unique(values[known]) if values.dtype != bool else np.array([0, 1])
    is_plain = codes.any() and np.isin(codes, _PLAIN_VALUES).all()
    is_binary = np.count_nonzero(codes) <= 1
    of_product = next(filter(None, map(decoder_by_product, titles)), None)
    by_words = next(filter(None, (decoder_by_words(title, is_mask=True) for title in titles)), None)
    has_few_classes = len(codes) <= _MOST_CLASSES and 0 in codes and not (codes % 1).any()

    if decoder := stated or (None if is_plain else of_product):
        mask = Mask(known & decode_flags(values, decoder))
        text = "The mask was read as quality flags. Pixels that it flags as cloud, shadow or no data are masked."
    elif by_words is clear_where_zero and (is_binary or has_few_classes):
        mask = Mask(known & clear_where_zero(values), cloud_name=_cloud_name(titles))
        text = "By its name, the mask is set where the ground is hidden, so the pixels where it is 0 were used."
    elif is_binary:
        return Mask(known & clear_where_set(values))
    else:
        raise InputError(
            f"The mask holds several values ({some_of(f'{code:g}' for code in codes)}), and nothing says what these "
            "codes mean. Give one that is 1 where the ground is clear and 0 elsewhere, or put the product's name for "
            "it, such as SCL, QA_PIXEL or Fmask, in its own."
        )
    mask.remarks.note(text, topic=Topic.MASK)
    return mask


def _cloud_name(titles: list[str]) -> str | None:
    return next((title for title in titles if any(word.startswith("cloud") for word in words_of(title))), None)


def _step_of(mask: Mask, date: str | None, step: int) -> int:
    """Which of the mask's steps of time goes with this step of a stack: the one of its date, or else of its number."""
    if len(mask.usable) == 1:
        return 0
    if date is None or not any(mask.dates):
        found = [step] if step < len(mask.usable) else []
    else:
        found = [own for own, own_date in enumerate(mask.dates) if own_date == date]
        found = found or [own for own, own_date in enumerate(mask.dates) if (own_date or "")[:10] == date[:10]]
    if not found:
        raise InputError(f"The mask has no image for {date or f'step {step + 1}'}. Give it the cube's dates.")
    return step if step in found else found[0]


def _lay_on(mask: Mask, target: Grid) -> None:
    assert mask.grid is not None
    *steps, rows, columns = mask.usable.shape
    by_pixel = np.moveaxis(mask.usable.reshape(math.prod(steps), rows, columns), 0, -1)
    laid = lay_by_map(by_pixel, mask.grid, target, "the mask")
    mask.usable = np.moveaxis(laid.values, -1, 0).reshape(*steps, target.rows, target.columns)
    mask.remarks.note("The mask was laid on the cube by its own map.", topic=Topic.MASK)
    if not laid.reached.all():
        mask.remarks.warn(
            f"By its own map, the mask does not reach {(~laid.reached).sum():,} of the cube's pixels, and those were "
            "left out. Give one that covers the cube's whole extent."
        )
