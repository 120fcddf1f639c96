"""`summarize`: each class's share and area, by zone and by date, corrected by plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._validation.maps import open_maps
from .census import Census
from .mosaic import Mosaic
from .survey import Survey
from .table import Summary
from .zones import Zones


def summarize(
    result: Any,
    plots: Any = None,
    zones: Any = None,
    *,
    zone_names: str | None = None,
    names: Sequence[str] | Mapping[int, str] | None = None,
    crs: Any = None,
    confidence: float | None = None,
) -> Summary:
    """Each class's or material's share and area in a result, in several, or in their folders.

    Args:
        plots: measured fractions, as for `validate`. They correct the map's bias and give intervals, if they were
            placed at random.
        zones: polygons in a vector file, or a label image, for a table of each.
        zone_names: the field that names the zones.
        names: of the bands or class codes of `plots`, if that is an image that does not say.
        crs: the projection of plots or zones that state none, if it is not the image's.
        confidence: of the intervals. By default it is the run's.

    >>> from torch_mlm import make_scene, unmix
    >>> scene = make_scene(3, (20, 20), bands=50, max_probability=0.5)
    >>> summary = summarize(unmix(scene.cube, endmembers=scene.endmembers))
    >>> round(sum(row["area"] for row in summary.values())), summary.unit
    (400, 'pixels')
    """
    mosaic = Mosaic(open_maps(result, "summarize"))
    if confidence is None:
        confidence = mosaic.maps[0].result.record["settings"]["confidence"]
    if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence!r:.60}. Give a number between 0 and 1, such as 0.9.")
    areas = None if zones is None else Zones(zones, mosaic.grids, zone_names, crs)
    survey = Survey.without_plots(mosaic) if plots is None else Survey.read(mosaic, plots, names, crs)

    return Census(mosaic, areas, survey, float(confidence)).summary()
