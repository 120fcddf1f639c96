"""Which pixels a user wants: from booleans, from an image of them, or from a product's quality flags."""

import math
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._common.errors import InputError, reading
from .._common.files import as_path, is_path
from .._common.remarks import Level, Remark, Remarks, noted
from .cube import Cube, read_known
from .cubes import labelled, open_cube
from .places.grid import Grid
from .quality import Decoder, decode_flags, decoder_by_meanings, decoder_by_name
from .reading import Choices
from .side import goes_by_map, grid_of, lay_by_map
from .source import as_numpy

# The bands of EMIT's mask file that are flags: cloud, cirrus, water, spacecraft, dilated cloud, and all together.
_EMIT_FLAGS = [0, 1, 2, 3, 4, 7]
_EMIT_NEWER_FLAG = 9  # Version 2 adds a cloud flag, which is not part of "all together".
_PLAIN_VALUES = (0, 1, 255)  # A mask that holds no others is a plain one, whatever its name.
_MOST_LISTED = 6  # codes in a message


@dataclass
class Mask:
    """True for each pixel that is to be used, with what the user should be told about how that was found."""

    usable: np.ndarray
    grid: Grid | None = None  # of the mask's own image, until it is laid on a cube
    dates: list[str | None] = field(default_factory=list)  # if it has an image to each step of time
    remarks: Remarks = field(default_factory=Remarks)


def load_mask(source: Any, cube: Cube) -> np.ndarray | None:
    """(rows, columns), True where a pixel is to be used."""
    return None if source is None else read_mask(source, cube).usable


def read_mask(source: Any, cube: Cube) -> Mask:
    """The mask on the cube's (rows, columns). One image of a stack's size serves each of its steps."""
    mask = _read(source, cube)
    if cube.step is not None and mask.usable.ndim == len(cube.shape):
        mask.usable = mask.usable[_step_of(mask, cube)]
    if mask.grid is not None and goes_by_map(mask.grid, grid_of(cube)):
        _lay_on(mask, grid_of(cube))

    pixels = cube.shape[:-1]
    own = _without_leading_ones(mask.usable.shape)
    if own not in (_without_leading_ones(pixels), pixels[-2:]):
        raise InputError(
            f"The mask must be True or False for each of {pixels} pixels, but has the shape {mask.usable.shape}. Give "
            "one of the cube's size, or put both on a map."
        )
    mask.usable = np.broadcast_to(mask.usable.reshape(own), pixels).reshape(cube.rows, cube.columns)
    return mask


def _without_leading_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return _without_leading_ones(shape[1:]) if shape[:1] == (1,) else shape


def _read(source: Any, cube: Cube) -> Mask:
    if is_path(source) and as_path(source).suffix.lower() == ".npy":
        with reading(as_path(source)):
            return _from_array(np.load(as_path(source), allow_pickle=False), as_path(source).stem, cube)
    if is_path(source):
        return _from_image(source, decoder_by_name(as_path(source).stem))
    if not labelled.is_labelled(source):
        return _from_array(as_numpy(source, "The mask"), "", cube)
    if hasattr(source, "data_vars"):
        return _from_image(source, None)
    if source.ndim < 2:
        return _from_array(source.values, str(source.name), cube)
    decoder = decoder_by_name(str(source.name)) or decoder_by_meanings(source.attrs)
    return _from_image(source.astype("u1") if source.dtype == bool else source, decoder)


def _from_array(values: np.ndarray, name: str, cube: Cube) -> Mask:
    if values.dtype.kind not in "biuf":
        raise InputError(f"The mask must be True or False for each of {cube.shape[:-1]} pixels, not {values.dtype}.")
    if values.shape[:-1] == cube.shape[:-1] and _is_emit_mask(values):
        return Mask(_clear_in_emit_mask(values))
    return _from_codes(values, ~np.isnan(values), decoder_by_name(name))


def _from_image(source: Any, decoder: Decoder | None) -> Mask:
    with closing(open_cube(source, Choices(is_mask=True))) as image:
        values, known = (array.reshape(image.shape) for array in read_known(image, 0, image.rows))
    if image.bands == 1 and values.ndim > 2:
        decoder = decoder or decoder_by_name(" ".join(image.band_names or []))
        mask = _from_codes(values[..., 0], known[..., 0], decoder)
    elif values.ndim == 2:  # A table of numbers.
        return _from_codes(values, known, decoder)
    elif _is_emit_mask(values):
        mask = Mask(_clear_in_emit_mask(values))
    else:
        raise InputError(f"The mask must be True or False for each pixel, but has {image.bands} bands. Save one.")
    mask.grid = grid_of(image)
    mask.dates = [] if image.stack is None else image.stack.dates
    return mask


def _emit_flags(values: np.ndarray) -> np.ndarray:
    bands = [*_EMIT_FLAGS, _EMIT_NEWER_FLAG] if values.shape[-1] > _EMIT_NEWER_FLAG else _EMIT_FLAGS
    return np.nan_to_num(values[..., bands]).clip(0)


def _is_emit_mask(values: np.ndarray) -> bool:
    return values.ndim > 2 and values.shape[-1] > max(_EMIT_FLAGS) and bool(np.isin(_emit_flags(values), (0, 1)).all())


def _clear_in_emit_mask(values: np.ndarray) -> np.ndarray:
    return ~np.asarray(_emit_flags(values).any(-1))


def _from_codes(values: np.ndarray, known: np.ndarray, decoder: Decoder | None) -> Mask:
    """A plain mask is 0 where a pixel is left out. Codes need a decoder, and are otherwise taken as plain."""
    nonzero = known & (values != 0)
    if values.dtype == bool:
        return Mask(nonzero)
    codes = np.unique(values[nonzero])
    if decoder is not None and not np.isin(codes, _PLAIN_VALUES).all():
        note = "The mask was read as quality flags. Pixels that it flags as cloud, shadow or no data are masked."
        return Mask(known & decode_flags(values, decoder), remarks=noted(note))
    if len(codes) <= 1:
        return Mask(nonzero)
    listed = ", ".join(f"{code:g}" for code in codes[:_MOST_LISTED]) + (" …" if len(codes) > _MOST_LISTED else "")
    warning = (
        f"The mask holds several values ({listed}), as codes or flags do, but only pixels where it is 0 were left "
        "out. Give one that is True where the ground is clear, or put SCL, QA_PIXEL or Fmask in its name."
    )
    return Mask(nonzero, remarks=Remarks([Remark(warning, Level.WARNING)]))


def _step_of(mask: Mask, cube: Cube) -> int:
    """Which of the mask's steps of time goes with this step of a stack: the one of its date, or else of its number."""
    step = cube.step or 0
    if len(mask.usable) == 1:
        return 0
    if cube.date is None or not any(mask.dates):
        found = [step] if step < len(mask.usable) else []
    else:
        found = [own for own, date in enumerate(mask.dates) if date == cube.date]
    if not found:
        raise InputError(f"The mask has no image for {cube.date or f'step {step + 1}'}. Give it the cube's dates.")
    return step if step in found else found[0]


def _lay_on(mask: Mask, target: Grid) -> None:
    assert mask.grid is not None
    *steps, rows, columns = mask.usable.shape
    by_pixel = np.moveaxis(mask.usable.reshape(math.prod(steps), rows, columns), 0, -1)
    laid = lay_by_map(by_pixel, mask.grid, target, "the mask")
    mask.usable = np.moveaxis(laid.values, -1, 0).reshape(*steps, target.rows, target.columns)
    mask.remarks.note("The mask was laid on the cube by its own map.")
    if not laid.reached.all():
        mask.remarks.warn(
            f"By its own map, the mask does not reach {(~laid.reached).sum():,} of the cube's pixels, and those were "
            "left out. Give one that covers the cube's whole extent."
        )
