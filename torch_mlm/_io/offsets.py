"""Offsets that are missing, applied twice, or in only some of a run's images.

Sentinel-2 has added 1,000 to its values since 2022, and Landsat Collection 2 adds 7,273. Some catalogues take that off
again, and few stacks say whether theirs did. It shows in the darkest values, which in most scenes are near 0.
"""

from collections.abc import Mapping

import numpy as np

from .._common.errors import flag
from .cube import Cube
from .sensors import LANDSAT_GAIN, SENTINEL_GAIN

MOST_STACKED_BANDS = 16  # A cube with more is no multispectral satellite's.
_FEWEST_PIXELS = 16
_DARKEST_SHARE = 0.005
_LEAST_OFFSET_FLOOR = 900  # in stored units: Sentinel-2's 1,000, less its noise
_LEAST_GAP = 500  # between the floors of an image with the offset and one without
# An offset was applied twice if, in some band, this share of the pixels lies below 0 by this share of the offset.
_SUNKEN_PIXELS, _SUNKEN_DEPTH = 0.05, 0.3
_MOST_NAMED = 3  # images in a message


def offset_advice(cube: Cube) -> str:
    """Sentences to append to a message, if the cube could be a satellite's stack."""
    if cube.bands > MOST_STACKED_BANDS:
        return ""
    return (
        f" Sentinel-2 since 2022 needs {flag('offset')} of -0.1, and Landsat Collection 2 needs {flag('sensor')}, "
        "such as landsat8. An offset of 0 says that there is none."
    )


def dark_floor(stored: np.ndarray) -> float | None:
    """The level below which hardly a value lies, or None if there are too few to tell. Zeros are gaps."""
    positive = stored[stored > 0]
    if len(stored) < _FEWEST_PIXELS or not positive.size:
        return None
    return 0.0 if np.nanmin(stored) < 0 else float(np.quantile(positive, _DARKEST_SHARE, method="lower"))


def may_hide_offset(cube: Cube, offset: np.ndarray, users_offset: float | None) -> bool:
    """Whether the cube could be a satellite's stack, and nobody has said what its offset is."""
    is_settled = cube.is_reflectance or users_offset is not None or offset.any()
    return cube.bands <= MOST_STACKED_BANDS and not is_settled


def offset_warnings(
    cube: Cube, stored: np.ndarray, gain: np.ndarray, offset: np.ndarray, users_offset: float | None
) -> list[str]:
    """The arrays hold the used bands alone."""
    if cube.bands <= MOST_STACKED_BANDS and _is_applied_twice(stored, gain, offset):
        return [
            f"With its offset of {offset.mean():g}, the cube's darker pixels are well below 0, so the offset seems to "
            f"be applied twice. If it was taken off before, set {flag('offset')} to 0."
        ]
    has_satellites_gain = any(np.allclose(gain, usual, rtol=0.01, atol=0) for usual in (SENTINEL_GAIN, LANDSAT_GAIN))
    if has_satellites_gain and may_hide_offset(cube, offset, users_offset):
        floor = dark_floor(stored)
        if floor is not None and floor >= _LEAST_OFFSET_FLOOR:
            return [f"Hardly a value is below {floor:,.0f}, so the stack looks offset.{offset_advice(cube)}"]
    return []


def _is_applied_twice(stored: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> bool:
    if len(stored) < _FEWEST_PIXELS or offset.max() >= 0:
        return False
    sunken = (stored > 0) & (stored * gain + offset < _SUNKEN_DEPTH * offset)
    return bool(sunken.mean(0).max() >= _SUNKEN_PIXELS)


def mixed_offset_warnings(floors: Mapping[str, float]) -> list[str]:
    """From the `dark_floor` of each image by its name, in Sentinel-2's stored units."""
    lowest = min(floors.values(), default=0)
    raised = [name for name, floor in floors.items() if floor >= max(_LEAST_OFFSET_FLOOR, lowest + _LEAST_GAP)]
    if not raised or lowest >= _LEAST_OFFSET_FLOOR:
        return []
    named = ", ".join(raised[:_MOST_NAMED]) + (" and others" if len(raised) > _MOST_NAMED else "")
    return [
        f"Only {len(raised)} of the {len(floors)} images look offset, as Sentinel-2's are since 2022: {named}. Their "
        f"darkest values are near 0.1, and the others' near 0. Subtract 1,000 from them, or unmix them apart with "
        f"{flag('offset')} of -0.1."
    ]
