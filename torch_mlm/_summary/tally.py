"""Sums over an image and over its zones, taken strip by strip."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from .ground import pixel_areas
from .mosaic import Mosaic
from .survey import Survey
from .zones import Zones

_VALUES_AT_ONCE = 1 << 20


@dataclass
class Tally:
    """Each array has a row for the whole scene, and then one to each zone. Areas are in m² or in pixels."""

    areas: np.ndarray  # (rows, names)
    mapped: np.ndarray
    masked: np.ndarray
    unexplained: np.ndarray  # the part of the mapped area that the spectra do not explain
    pixels: np.ndarray  # how many are mapped
    plots: sparse.csr_array  # (rows, plots): how many pixels of each plot lie there

    def plot_pixels(self, row: int) -> np.ndarray:
        return self.plots[[row]].toarray()[0]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def tally_image(mosaic: Mosaic, image: int, zones: Zones | None, survey: Survey) -> Tally:
    plots = survey.covers[image]
    cover_map = mosaic.maps[image]
    grid = cover_map.grid
    areas_of = pixel_areas(grid)

    def of_strip(rows: range) -> Tally:
        pixels = grid.pixels_of(rows)
        fractions = cover_map.fractions(survey.names, pixels)
        mapped = np.isfinite(fractions).all(1)
        counted = mosaic.counted(image, pixels, mapped)
        area = counted * areas_of(pixels)
        shares = sparse.csr_array(np.ones((1, len(pixels))))
        if zones:
            shares = sparse.vstack([shares, zones.shares(image, rows)], format="csr")
        here = plots.where(grid.in_rows(plots.pixel, rows))
        plot_pixels = sparse.csr_array((here.weight, (here.pixel - pixels[0], here.place)), (len(pixels), len(survey)))
        return Tally(
            areas=shares @ (area[:, None] * np.nan_to_num(fractions)),
            mapped=shares @ (area * mapped),
            masked=shares @ (area * ~mapped),
            unexplained=shares @ (area * (mapped & cover_map.unexplained(pixels))),
            pixels=shares @ (counted & mapped).astype(float),
            plots=shares @ plot_pixels,
        )

    first, *others = grid.strips(_VALUES_AT_ONCE // len(cover_map.result.names))
    return sum(map(of_strip, others), of_strip(first))
