"""Spectra from places in the image itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._paths import as_path, is_path
from .columns import first_of, is_table, key, read_columns
from .errors import flag, reading
from .image import Input
from .libraries.load import Library, distinct
from .mask import read_image
from .places import locate, pixel_numbers, to_grid
from .source import as_numpy

_VECTORS = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".kml", ".fgb")
_TITLES = ("name", "class", "label", "material", "classname", "class name", "type")
_MOST_KEPT = 60  # Pixels of a region that stand for its variety.
Regions = dict[str, np.ndarray]  # each one's pixel numbers, −1 for a place outside the image


def _titled(titles: list[str], asked: str | None, worded: list[str]) -> str | None:
    """The column of names."""
    found = [title for wanted in ([key(asked)] if asked else _TITLES) for title in titles if key(title) == wanted]
    if not found and (asked or len(worded) > 1):
        raise ValueError(f"It is unclear which of {', '.join(titles)} names the regions. Set {flag('classes')} to one.")
    return next(iter(found or worded), None)


def _joined(names: list[str], parts: list[np.ndarray]) -> Regions:
    found: dict[str, list[np.ndarray]] = {}
    for number, (name, part) in enumerate(zip(names, parts, strict=True), 1):
        found.setdefault(" ".join(name.split()) or f"region {number}", []).append(part)
    return {name: np.concatenate(pieces) for name, pieces in found.items()}


def _covered(shape: Any, item: Input) -> np.ndarray:
    """The pixels whose centres a shape holds, or else those that it touches. It is in the grid's coordinates."""
    from rasterio import Affine, features

    lookup = item.cube.place.lookup
    height, width = (item.rows, item.columns) if lookup is None else lookup.shape[1:]
    if shape is None or not np.isfinite(shape.bounds).all():
        return np.array([-1])
    left, top, right, bottom = (np.floor(shape.bounds) + [0, 0, 1, 1]).clip(0, [width, height] * 2).astype(int)
    for touched in (False, True) if left < right and top < bottom else ():
        window = {"out_shape": (bottom - top, right - left), "transform": Affine.translation(left, top)}
        rows, columns = features.rasterize([shape], all_touched=touched, dtype="uint8", **window).nonzero()
        if len(rows):
            return pixel_numbers(rows + top, columns + left, (item.rows, item.columns), lookup)
    return np.array([-1])


def _from_vectors(path: Any, item: Input, column: str | None) -> Regions:
    import shapely
    from pyogrio import list_layers, raw

    from .cubes.gdal import gdal

    names, parts = [], []
    for layer in (name for name, kind in list_layers(path) if kind):
        facts, _, shapes, values = raw.read(path, layer=layer)
        fields = dict(zip(facts["fields"], values, strict=True))
        title = _titled(list(fields), column, [name for name, cells in fields.items() if cells.dtype.kind == "O"])
        names += ["" if name is None else str(name) for name in fields[title]] if title else [""] * len(shapes)

        def on_grid(points: np.ndarray, crs: Any = facts["crs"]) -> np.ndarray:
            return np.stack(to_grid(item.cube.place, points[:, 0], points[:, 1], crs), 1)

        with gdal():
            parts += [_covered(shape, item) for shape in shapely.transform(shapely.from_wkb(shapes), on_grid)]
    return _joined(names, parts)


def _from_table(path: Any, item: Input, column: str | None) -> Regions:
    table = read_columns(path)
    title = _titled(list(table), column, [name for name, cells in table.items() if not cells.is_numeric])
    if (pixels := locate(table, item.cube.place, (item.rows, item.columns))) is None:
        raise ValueError("It needs the columns row and column, x and y, or longitude and latitude. Title them so.")
    labels = first_of(table, title or "")
    return _joined(labels.cells if labels else [""] * len(pixels), list(pixels[:, None]))


def _from_labels(labels: np.ndarray, item: Input) -> Regions:
    if labels.shape != item.shape[:-1]:
        raise ValueError(
            f"The label image has shape {labels.shape}, and the cube {item.shape[:-1]} pixels. Give one of the "
            "same size."
        )
    if labels.dtype.kind in "OU":
        return {str(name): np.flatnonzero(labels == name) for name in dict.fromkeys(labels.ravel()) if name}
    labels = np.nan_to_num(labels.astype(float))
    if (labels != labels.round()).any():
        raise ValueError("A label image holds whole numbers, with 0 for no region, but this one has fractions.")
    return {f"region {label:.0f}": np.flatnonzero(labels == label) for label in np.unique(labels[labels > 0])}


def _from_places(name: Any, places: Any, item: Input) -> np.ndarray:
    places = as_numpy(places, f"The region {name!r:.60}")
    if places.dtype == bool and places.shape == item.shape[:-1]:
        return np.flatnonzero(places)
    if places.size and (places.dtype.kind not in "iuf" or places.ndim > 2 or places.shape[-1:] != (2,)):
        raise ValueError(f"The region {name!r:.60} must be [(row, column), ...], or a mask of shape {item.shape[:-1]}.")
    rows, columns = places.reshape(-1, 2).T
    if ((pixels := pixel_numbers(rows, columns, (item.rows, item.columns))) < 0).any():
        place = tuple(places.reshape(-1, 2)[pixels.argmin()].tolist())
        raise ValueError(
            f"The region {name!r:.60} has {place}, outside the image of {item.rows} × {item.columns} pixels. "
            "Count rows and columns from 0."
        )
    return pixels


def _find(source: Any, item: Input, column: str | None) -> Regions:
    if isinstance(source, Mapping):
        return {str(name): _from_places(name, places, item) for name, places in source.items()}
    if not is_path(source):
        return (
            _from_table(source, item, column) if is_table(source) else _from_labels(as_numpy(source, "regions"), item)
        )
    with reading(path := as_path(source)):
        if path.stat() and path.suffix.lower() in _VECTORS:
            return _from_vectors(path.resolve(), item, column)
        return _from_table(path, item, column) if is_table(path) else _from_labels(read_image(path)[0], item)


def label_image(source: Any, item: Input) -> np.ndarray:
    """Regions as one image of their numbers, from 1."""
    labels = np.zeros(item.rows * item.columns, np.uint16)
    for number, places in enumerate(_find(source, item, None).values(), 1):
        labels[places[places >= 0]] = number
    return labels.reshape(item.shape[:-1])


def load_regions(source: Any, item: Input, column: str | None, varied: bool) -> Library:
    """Each region's mean spectrum. With `varied` each is a class instead, of some of its pixels."""
    regions, spectra, names, notes = _find(source, item, column), [], [], []
    if not regions:
        raise ValueError("regions holds no region. Name some pixels, label them above 0, or draw points or polygons.")
    for name, places in regions.items():
        if not len(pixels := np.unique(places[places >= 0])):
            problem = (
                "lies outside the image. Check its coordinates and projection"
                if len(places)
                else "has no pixels. Give it some"
            )
            raise ValueError(f"The region {name!r:.60} {problem}.")
        total, count, kept, step = 0.0, 0, [], -(-len(pixels) // _MOST_KEPT)
        for rows in item.tiles(
            range(pixels[0] // item.columns, pixels[-1] // item.columns + 1), (1 << 20) // item.shape[-1]
        ):
            if len(
                here := pixels[(pixels >= rows.start * item.columns) & (pixels < rows.stop * item.columns)]
                - rows.start * item.columns
            ):
                tile = item.read(rows)
                X = tile.X.numpy()[(tile.valid.cumsum() - 1)[here[tile.valid[here]]]]
                kept.append(X[-count % step :: step].copy())
                total, count = total + X.sum(0, dtype=float), count + len(X)
        if not count:
            raise ValueError(
                f"The region {name!r:.60} is wholly masked: its pixels are no-data or outside the mask. Move it."
            )
        outside = f" {int((places < 0).sum())} of its places are outside the image." * bool((places < 0).any())
        notes.append(f"The region {name} has {count:,} usable pixel{'s' * (count > 1)}.{outside}")
        spectra.append(np.concatenate(kept) if varied else np.atleast_2d(total / count))
        names += [name] * len(spectra[-1])
    values = np.full((len(names), item.shape[-1]), np.nan)
    values[:, item.encoding.used] = np.concatenate(spectra)
    return Library(values, distinct(names), names if varied else None, notes)
