"""The plots that trained a map, which it fits better than it fits other ground."""

from typing import Any, NamedTuple

import numpy as np

from .plots import Plots

_SAME_PLACE = 15.0  # Metres. Half of a Landsat pixel, so that a plot is known again on a grid that is shifted.
_EARTH_RADIUS = 6_371_000.0
_SAME_MEASUREMENT = 0.021  # The fractions may have been rounded, or scaled to sum to 1, on their way into training.
_SAME_ESTIMATE = 0.002  # The map repeats what training gave at a plot, to within the solver's tolerance.


class TrainingPlots(NamedTuple):
    names: list[str]  # the map's classes
    measured: np.ndarray  # (plots, names), NaN where one was not measured
    fitted: np.ndarray  # what the map gives at each
    held_out: np.ndarray  # what it gave when trained without that plot, or without its site
    positions: np.ndarray | None = None  # (plots, 2), longitude and latitude

    def as_dict(self) -> dict[str, Any]:
        """As JSON holds it."""

        def listed(values: np.ndarray) -> list[Any]:
            return np.where(np.isfinite(values), np.round(values, 7), None).tolist()  # type: ignore[call-overload]

        arrays = {name: getattr(self, name) for name in self._fields[1:]}
        return {"names": list(self.names)} | {name: listed(a) for name, a in arrays.items() if a is not None}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "TrainingPlots":
        arrays = {name: np.array(content[name], float) for name in cls._fields[1:] if name in content}
        return cls(content["names"], **arrays)

    def find(self, plots: Plots, estimated: np.ndarray) -> np.ndarray:
        """For each plot, the training plot that it is, or −1. `estimated` is the map at the plots, as their fractions.

        A plot is known by its position. Where that was not recorded, it is known by its measured and mapped fractions.
        """
        found = np.full(len(plots), -1)
        if not set(plots.names) <= set(self.names):
            return found
        columns = [self.names.index(name) for name in plots.names]
        unplaced = np.ones(len(plots), bool)
        if self.positions is not None and np.isfinite(self.positions).all():
            positions = plots.positions
            found = _nearest(_on_sphere(self.positions), _on_sphere(positions), _SAME_PLACE)
            unplaced = ~np.isfinite(positions).all(1)

        def signature(measured: np.ndarray, mapped: np.ndarray) -> np.ndarray:
            shared = np.isfinite(self.measured[:, columns]).all(0) & np.isfinite(plots.fractions).all(0)
            return np.c_[measured[:, shared] / _SAME_MEASUREMENT, mapped / _SAME_ESTIMATE]

        own = signature(self.measured[:, columns], self.fitted[:, columns])
        found[unplaced] = _nearest(own, signature(plots.fractions, estimated)[unplaced], 1.0)
        return found


def _on_sphere(positions: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(positions).T
    ring = np.cos(latitude)
    return _EARTH_RADIUS * np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]


def _nearest(points: np.ndarray, queries: np.ndarray, within: float) -> np.ndarray:
    """The point nearest to each query, or −1 if none is within this distance along every axis."""
    from scipy.spatial import KDTree

    found = np.full(len(queries), -1)
    finite = np.isfinite(queries).all(1)
    distance, nearest = KDTree(points).query(queries[finite], p=np.inf)
    found[finite] = np.where(distance < within, nearest, -1)
    return found
