"""From a table, a vector file or a raster, in any projection, to the pixels of one image or many, with weights.

`read_places` is the way in for regions and zones, `read_plots` for measured fractions, and `lay` for masks.
"""

from .cover import Cover, Places
from .fractions import read_fractions
from .grid import Grid
from .plots import Plots, read_plots
from .rasters import lay
from .sources import is_placed, read_places

__all__ = [
    "Cover",
    "Grid",
    "Places",
    "Plots",
    "is_placed",
    "lay",
    "read_fractions",
    "read_places",
    "read_plots",
]
