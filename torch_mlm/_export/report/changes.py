"""The change from a series' first frame to a later one, as the report shows it."""

import numpy as np

from ..._results.archive import Content
from ..._results.change import ChangeDetector, Dates
from ..._results.drift import Appearance
from ..layers import Layer, LayeredResult
from .shown import Shown
from .spectra import as_digits

_MOST_PATCHES = 10

Thumbnails = dict[str, np.ndarray]  # by the layer's name, (rows, columns, bands)


def change_layers(change: LayeredResult, shown: Shown) -> list[Layer]:
    difference = change.layers["class_difference" if shown.classes else "difference"]
    return [difference.with_bands(shown.main)._replace(name="difference"), change.layers["changed"]]


def change_between(
    first: Thumbnails,
    later: Thumbnails,
    appearances: tuple[Appearance | None, Appearance | None],
    shown: Shown,
    is_image: bool,
) -> Thumbnails:
    """What `change` would find, on the report's own cells. It is empty if the two have no cell in common."""
    before, after = appearances
    if not before or not after:
        return {}
    layer = "class_abundances" if shown.classes else "abundances"
    hidden = np.setdiff1d(np.arange(len(before.spectra)), shown.main)

    def fractions(layers: Thumbnails) -> np.ndarray:
        """Those that are not shown are one more, which has the first of their spectra."""
        own = layers[layer].astype(float)
        return np.dstack([own, (1 - own.sum(2)).clip(0)]) if len(hidden) else own

    rows = [*shown.main, *hidden[:1]]
    unexplained = np.zeros(later["rmse"].shape[:2], bool)
    if "unexplained" in later:  # A result of the first format marks none.
        unexplained = (first["unexplained"] + later["unexplained"])[..., 0] > 0
    dates = Dates(fractions(first), fractions(later), unexplained, is_image=is_image)
    detector = ChangeDetector.learn(lambda: [dates], unexplained.size, np.eye(len(rows)), (before, after), rows)
    if detector is None:
        return {}
    difference, changed = detector(dates)
    return {"difference": difference[..., : len(shown.main)], "changed": changed[..., None]}


def packed_change(layers: Thumbnails, step: int) -> Content:
    """With its largest patches. Each has a cell that is typical of it, and its mean difference."""
    from scipy import ndimage

    difference = layers["difference"]
    labels, _ = ndimage.label(layers["changed"][..., 0] > 0, structure=np.ones((3, 3)))
    sizes = np.bincount(labels.ravel())[1:]
    patches = []
    for label in np.argsort(-sizes, kind="stable")[:_MOST_PATCHES] + 1:
        inside = labels == label
        depths = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1]
        deepest = np.flatnonzero(depths == depths.max())
        mean = difference[inside].mean(0, dtype=float).round(3)
        patches.append({"cell": deepest[len(deepest) // 2], "pixels": sizes[label - 1] * step**2, "difference": mean})
    return {"difference": as_digits(difference, 2), "changed": as_digits(layers["changed"], 1), "patches": patches}
