"""`validate`: a result against measured fractions."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._io.columns import first_of, is_table, key, read_columns
from ._io.cube import Choices, Place
from ._io.cubes import open_cube
from ._io.places import COORDINATES, locate, pixel_numbers, to_grid
from ._io.source import as_numpy
from ._paths import is_path
from ._result import Result, load

_MOST_DRAWN = 5000


@dataclass(repr=False, eq=False)
class Validation(Mapping[str, dict[str, float]]):
    """By the name of each material or class: its "rmse", "mae", "bias" (estimated less measured), "r2" and "n"."""

    names: list[str]
    estimated: np.ndarray  # (places, names)
    measured: np.ndarray
    outside: int  # plots that are not in the image
    masked: int  # plots on pixels that the result lacks

    def __getitem__(self, name: str) -> dict[str, float]:
        k = {own: k for k, own in enumerate(self.names)}[name]
        known = np.isfinite(self.measured[:, k])
        measured, errors = self.measured[known, k], (self.estimated - self.measured)[known, k]
        if not len(errors):
            return dict.fromkeys(("rmse", "mae", "bias", "r2"), np.nan) | {"n": 0}
        squares, variance = float(np.mean(errors**2)), float(measured.var())
        explained = 1 - squares / variance if variance > 1e-20 else np.nan
        return {
            "rmse": squares**0.5,
            "mae": float(abs(errors).mean()),
            "bias": float(errors.mean()),
            "r2": explained,
            "n": len(errors),
        }

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def plot(self) -> Any:
        """A matplotlib figure: estimated against measured, for each name."""
        from ._plots import map_grid, picture

        rows, columns = map_grid(len(self))
        figure, some = picture(3 * columns, 3.2 * rows), slice(None, None, len(self.measured) // _MOST_DRAWN + 1)
        for k, (name, scores) in enumerate(self.items()):
            axes = figure.add_subplot(rows, columns, k + 1)
            axes.plot([0, 1], [0, 1], color="0.6", linewidth=1)
            axes.scatter(self.measured[some, k], self.estimated[some, k], 10, alpha=0.6, linewidths=0)
            axes.set(xlabel="measured", ylabel="estimated", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect=1)
            axes.set_title(
                f"{name[:30]}\nRMSE {scores['rmse']:.3f}, R² {scores['r2']:.2f}", parse_math=False, fontsize="medium"
            )
        return figure

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{'':<{width}}    RMSE     MAE    bias      R²       n"]
        lines += [
            f"{name:<{width}}{s['rmse']:8.3f}{s['mae']:8.3f}{s['bias']:+8.3f}{s['r2']:8.2f}{s['n']:8}"
            for name, s in self.items()
        ]
        return "\n".join(
            [
                *lines,
                f"{len(self.measured):,} places were compared, {self.outside:,} are outside the image, and "
                f"{self.masked:,} are masked.",
            ]
        )


def validate(result: Any, fractions: Any, *, names: Sequence[str] | None = None, crs: Any = None) -> Validation:
    """Compare a result, or its folder, with measured fractions from 0 to 1 or in percent.

    Args:
        fractions: an array (..., k), an image's path, or a table (a path, a DataFrame or a dict of columns). A table
            has a column to each material or class, and row and column, x and y, or longitude and latitude.
        names: of the k maps, where an array or an image does not say. By default they are in the result's order.
        crs: the projection of a table's x and y, if it is not the image's.

    >>> from torch_mlm import make_scene, unmix
    >>> scene = make_scene(3, (20, 20), bands=50, max_probability=0.5)
    >>> validate(unmix(scene.cube, endmembers=scene.endmembers), scene.abundances)["endmember 1"]["r2"] > 0.99
    True
    """
    result = load(result) if is_path(result) else result
    if not isinstance(result, Result):
        raise ValueError(f"validate compares a Result or its folder, not a {type(result).__name__}.")
    inferred = result.record["inferred"]
    place = Place(inferred["crs"], inferred["transform"], result._extras.get("lookup"), inferred.get("gcps"))
    titles, measured, pixels = (
        _table(result, fractions, place, crs) if is_table(fractions) else _image(result, fractions, place, names)
    )
    columns, found = _match(result, titles), result._by_pixel()["abundances"]
    measured = measured[:, list(columns)].astype(float)
    measured = measured / (100 if np.nanmax(measured, initial=0) > 1.5 else 1)
    if np.nanmin(measured, initial=0) < -0.05 or np.nanmax(measured, initial=0) > 1.05:
        raise ValueError(
            "The measured fractions are neither from 0 to 1 nor in percent. Rescale them, and leave missing ones blank."
        )
    given = np.isfinite(measured).any(1)
    inside, members = given & (pixels >= 0), np.array([row for _, row in columns.values()], float)
    estimated = np.concatenate(
        [found[part] @ members.T for part in np.array_split(pixels[inside], len(pixels) // 50_000 + 1)]
    )
    usable, outside = np.isfinite(estimated).all(1), int((given & ~inside).sum())
    if not usable.any():
        raise ValueError(
            f"No place can be compared: {outside} are outside the image, and {len(usable)} masked. Check the "
            "coordinates and their projection."
        )
    if outside:
        warnings.warn(
            f"{outside:,} of {int(given.sum()):,} places are outside the image, and were left out.", stacklevel=2
        )
    return Validation(
        [name for name, _ in columns.values()],
        estimated[usable],
        measured[inside][usable],
        outside,
        int((~usable).sum()),
    )


def _match(result: Result, titles: list[str]) -> dict[int, tuple[str, np.ndarray]]:
    """For each title that names a class or a material: that name, and which endmembers make it up."""
    known = {key(name): (name, np.array(result.names) == name) for name in result.names}
    known |= {key(name): (name, np.array(result.classes) == name) for name in result.class_names if result.classes}
    found = {j: known[key(title)] for j, title in enumerate(titles) if key(title) in known}
    if not found:
        raise ValueError(
            f"None of {', '.join(titles[:12]) or 'the columns'} is a name in the result, which has "
            f"{', '.join(result.class_names[:12])}. Use those names."
        )
    if others := [title for j, title in enumerate(titles) if j not in found]:
        warnings.warn(
            f"The result has no material or class named {', '.join(others[:12])}, so they were left out.", stacklevel=3
        )
    return found


def _table(result: Result, source: Any, place: Place, crs: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    table, count = read_columns(source), int(np.prod(result._image))
    pixels, listed = locate(table, place, result._image, crs), result.record["inferred"]["pixel_names"]
    labels = first_of(table, "name", "spectrum", "sample", "plot", "id")
    placing = {title for pair in COORDINATES.values() for titles in pair for title in titles} | {
        "id",
        "plot",
        "name",
        "fid",
    }
    columns = [column for title, column in table.items() if column.is_numeric and title not in placing]
    if pixels is None and listed and labels and set(map(key, listed)) & set(map(key, labels.cells)):
        rows = {key(name): i for i, name in enumerate(listed)}
        pixels = np.array([rows.get(key(label), -1) for label in labels.cells])
    if not columns or (pixels is None and len(columns[0].rows) != count):
        raise ValueError(
            "The table needs columns of fractions, and the columns row and column, x and y, or longitude and "
            "latitude. Title them so."
        )
    return (
        [c.title for c in columns],
        np.stack([c.numbers for c in columns], 1),
        np.arange(count) if pixels is None else pixels,
    )


def _image(
    result: Result, source: Any, place: Place, names: Sequence[str] | None
) -> tuple[list[str], np.ndarray, np.ndarray]:
    shape, own = tuple(result.rmse.shape), Place()
    if is_path(source):
        image = open_cube(source, Choices(band_axis=-1 if str(source).endswith(".npy") else None))
        try:
            stored = image.read(0, image.rows).reshape(image.shape)
        finally:
            image.close()
        values = np.where(
            np.isin(stored, [v for v in image.nodata if v]),
            np.nan,
            stored * (1 if image.gain is None else image.gain) + image.offset,
        )
        stated, own = image.band_names, image.place
        names = names or (stated if stated and not all(key(name).startswith("band") for name in stated) else None)
    else:
        values = as_numpy(source, "fractions")
        labels = source.coords.get(source.dims[-1]) if hasattr(source, "coords") else None
        names = names or (labels.values.tolist() if labels is not None and labels.dtype.kind in "OU" else None)
    if own.transform and place.transform and values.ndim == 3:  # Both are on a map, perhaps on different grids.
        t, (rows, columns) = own.transform, np.indices(values.shape[:2]).reshape(2, -1) + 0.5
        across, down = to_grid(place, t[0] + columns * t[1] + rows * t[2], t[3] + columns * t[4] + rows * t[5], own.crs)
        if len(np.unique(pixels := pixel_numbers(down, across, result._image, place.lookup))) < (pixels >= 0).sum() / 2:
            raise ValueError(
                "The measured fractions are on a finer grid than the result. Average them onto its grid first."
            )
    elif values.shape[:-1] in (shape, (int(np.prod(shape)),)):
        pixels = np.arange(int(np.prod(shape)))
    else:
        raise ValueError(
            f"The result has {shape} pixels, but the fractions have shape {values.shape}. Put the materials in "
            "the last axis."
        )
    names = names or next((own for own in (result.class_names, result.names) if len(own) == values.shape[-1]), [])
    if len(names) != values.shape[-1]:
        raise ValueError(
            f"The fractions have {values.shape[-1]} maps, and the result {len(result.class_names)}. Name each "
            "map with names."
        )
    return list(names), values.reshape(len(pixels), -1), pixels
