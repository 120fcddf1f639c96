"""The options that say how a cube is read."""

from dataclasses import dataclass
from typing import NamedTuple

from .._common.options import ABOVE_ZERO, Limit, OptionGroup, Source, option

_AN_OFFSET = Limit(lambda value: abs(value) <= 2, "in reflectance, as -0.1 is for 1,000 in 10,000")


class Choices(NamedTuple):
    """Which part of a file or folder is the cube, where there is a choice."""

    variable: str | None = None
    band_axis: int | None = None
    step: int | None = None  # one date of a stack, by its place along the axis of time
    product: str | None = None  # one of a folder's satellite products, by its name
    is_mask: bool = False  # A mask's array need have no axis of bands.


@dataclass(kw_only=True)
class Reading(OptionGroup):
    scale: float | None = option(None, "reflectance = stored value / scale + offset", limit=ABOVE_ZERO)
    offset: float | None = option(None, "in reflectance: -0.1 for Sentinel-2 since 2022", limit=_AN_OFFSET)
    sensor: str | None = option(None, "whose bands a bare stack holds: sentinel2, landsat8, ...", "NAME")
    white: Source = option(None, "a white reference for raw counts: an image or a spectrum", "FILE")
    dark: Source = option(None, "the dark reference that goes with it", "FILE")
    mask: Source = option(None, "an image of 1 where pixels are to be used, or of a product's flags", "FILE")
    bands: str | object = option(None, "the bands to use, as in 1-100,120-200 or 400-1300,1500-1750nm", "RANGES")
    wavelengths: Source = option(None, "the cube's wavelengths, as a text file of numbers", "FILE")
    variable: str | None = option(None, "the cube's name within its file", "NAME")
    band_axis: int | None = option(None, "which axis of the stored array holds the bands, from 0", "AXIS")

    @property
    def choices(self) -> Choices:
        return Choices(self.variable, self.band_axis)
