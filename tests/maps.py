"""Results and places on a map, with known fractions, for the tests of places, `validate` and `summarize`."""

from dataclasses import replace

import numpy as np
import pyogrio.raw
import shapely
from pyproj import Transformer
from support import GRID, write_tiff

from torch_mlm import unmix

NAMES = ["grass", "soil", "roof"]
SPECTRA = np.array([[0.05, 0.1, 0.05, 0.5, 0.3], [0.1, 0.15, 0.2, 0.3, 0.4], [0.4, 0.35, 0.3, 0.2, 0.1]])
LIBRARY = dict(zip(NAMES, SPECTRA, strict=True))


def fractions(rows=12, columns=16, seed=0):
    return np.random.default_rng(seed).dirichlet([1, 1, 1], (rows, columns))


def shifted(right=0, down=0, size=1):
    """The usual grid, moved by so many of its pixels, with pixels of `size` of them."""
    a, _, c, _, e, f = GRID[:6]
    return type(GRID)(a * size, 0, c + a * right, 0, e * size, f + e * down)


def mapped(abundances, name="cube", transform=GRID, crs="EPSG:32633", library=LIBRARY, **settings):
    """A result whose abundances are these. NaN masks a pixel."""
    cube = write_tiff(f"{name}.tif", abundances @ np.array(list(library.values())), transform=transform, crs=crs)
    return unmix(cube, endmembers=library, linear=True, **settings)


def inferred(result, **facts):
    """The result, as if its run had found these."""
    return replace(result, record=result.record | {"inferred": result.record["inferred"] | facts})


def on_map(across, down, crs=32633):
    x, y = GRID.c + GRID.a * np.asarray(across), GRID.f + GRID.e * np.asarray(down)
    return Transformer.from_crs(32633, crs, always_xy=True).transform(x, y)


def plots_at(pixels, truth, **more):
    """A table of the true fractions at these pixels, which are counted along the rows."""
    rows, columns = np.divmod(pixels, truth.shape[1])
    x, y = on_map(columns + 0.5, rows + 0.5)
    return {"x": x, "y": y} | dict(zip(NAMES, truth[rows, columns].T, strict=True)) | more


def write_shapes(path, shapes, crs=32633, layer=None, **fields):
    """The shapes are in pixels of the usual grid."""
    shapes = shapely.transform(shapes, lambda points: np.c_[on_map(*points.T, crs)])
    values = [np.array(cells, object if isinstance(cells[0], str) else None) for cells in fields.values()]
    kind = "Unknown" if len({shape.geom_type for shape in shapes}) > 1 else shapes[0].geom_type
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), values, list(fields), crs=f"EPSG:{crs}", geometry_type=kind, layer=layer
    )
    return path
