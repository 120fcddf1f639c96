"""A result's maps as named layers, which is all that files and figures know of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._models import labels_of
from ._result import Result

_FRACTION = (0.0, 1.0)
MANY = 12  # With more spectra, figures show only the most used.


class Layer(NamedTuple):
    """One file's worth of maps."""

    name: str
    bands: list[str]
    read: Callable[[slice], np.ndarray]  # pixels -> (pixels, bands)
    role: str  # "abundance", "class", "share", "unknown", "fit", "error", "interval", "flag" or "dominant"
    titles: list[str]  # of the bands, for the eye
    limits: tuple[float | None, float | None] = (0.0, None)  # of the colours; None follows the values


def _dominant(abundances: np.ndarray) -> np.ndarray:
    """Each pixel's most abundant endmember, counted from 1."""
    return abundances.argmax(1) + 1 + 0 * abundances[:, 0]


def layers(result: Result, maps: dict[str, Any]) -> list[Layer]:
    """`maps` slice by pixel."""
    names, found = result.names, []

    def add(name: str, bands: list[str], role: str, source: str = "", derive: Any = np.asarray, **look: Any) -> None:
        if (stored := maps.get(source or name)) is not None:
            look = {"titles": bands} | look
            found.append(Layer(name, bands, lambda at: derive(stored[at]).reshape(-1, len(bands)), role, **look))

    def ends(bands: list[str]) -> list[str]:
        return [f"{band} {end}" for band in bands for end in ("low", "high")]

    add("abundances", names, "abundance", limits=_FRACTION)
    add("shares", names, "share", "abundances", result._shares, limits=_FRACTION)
    if result.classes:
        add("class_abundances", result.class_names, "class", "abundances", result._by_class, limits=_FRACTION)
    if len(names) > MANY:
        add("dominant", ["dominant"], "dominant", "abundances", _dominant, titles=["Dominant material"])
    described = [("abundances", names, names)]
    if "probability" not in result._unknowns:  # Every result has this map, which is then zero.
        add("probability", ["probability"], "none")
        described.append(("probability", ["probability"], []))
    for name, unknown in result._unknowns.items():
        if bands := labels_of(unknown, name, names):
            titles = labels_of(unknown, unknown.title or name, names)
            whole = (unknown.low, round(unknown.high, 6)) == _FRACTION
            add(name, bands, "unknown", titles=titles, limits=_FRACTION if whole else (None, None))
            described.append((name, bands, titles))
    add("rmse", ["rmse"], "fit", titles=["RMSE"])
    for name, bands, titles in described:
        own, shown = [f"{name}_std"] if bands == [name] else bands, [f"± {title}" for title in titles]
        add(f"{name}_std", own, "error" if titles else "none", titles=shown or own)
        add(f"{name}_interval", ends(bands), "interval" if titles else "none")
    add("class_abundances_interval", ends(result.class_names), "interval")

    def tested(p: np.ndarray) -> np.ndarray:
        return np.stack([(p < result._level) + 0 * p, p], 1)

    role = "flag" if "probability" in result._unknowns else "none"
    add("scattering", ["significant", "p-value"], role, "scattering_p_value", tested, titles=["Significant scattering"])
    if "unexplained" in maps:

        def flagged(at: slice) -> np.ndarray:
            return (maps["unexplained"][at] + 0 * maps["rmse"][at]).reshape(-1, 1)

        found.append(Layer("unexplained", ["unexplained"], flagged, "flag", ["Unexplained"]))
    return found
