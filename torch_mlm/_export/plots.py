"""Drawing spectra and maps, without pyplot: no backend is chosen, and no figure outlives its owner."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .._results.manifest import HistoryEntry
from .colours import colours_for

_MOST_IN_LEGEND = 16
_MAPS_IN_A_ROW = 6
_LINE_COLOURS = 10  # So many colours are distinct. Further spectra differ by their dashes.
_LINE_STYLES = ("-", "-.", ":")
_NO_AND_YES = ["#dfe3e8", "#c2185b"]
_OTHER = "0.8"  # A light grey.
_ROUNDING = 1e-6  # A value that passes a colour bar's end by no more than this is within it.


class Picture(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot was imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class Panel(NamedTuple):
    title: str
    values: np.ndarray  # (rows, columns)
    limits: tuple[float | None, float | None] = (0.0, 1.0)
    colours: str = "viridis"
    labels: list[str] | None = None  # of the values 0, 1, 2 and so on, where they are categories


def picture(width: float, height: float) -> Picture:
    """An empty figure of this size in inches."""
    return Picture(figsize=(width, height), dpi=90, layout="constrained")


def as_image(values: np.ndarray) -> np.ndarray:
    """A list of pixels (n, k), wrapped into the rows of a square."""
    width = math.ceil(math.sqrt(len(values)))
    missing = -len(values) % width
    padded = np.pad(values.astype(float), ((0, missing), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, width, values.shape[1])


def draw_spectra(
    axes: Any,
    spectra: np.ndarray,
    names: Sequence[str],
    wavelengths: Any = None,
    reference: Any = None,
    reference_title: str = "reference",
    colours: Sequence[str] | None = None,
) -> None:
    """`reference` is drawn dashed, row by row in the same colours."""
    x = np.arange(1, spectra.shape[1] + 1) if wavelengths is None else np.asarray(wavelengths)
    rising = x.argsort()
    colours = colours or colours_for(names, spectra, None if wavelengths is None else x)
    lines = []
    for k, spectrum in enumerate(spectra):
        style = _LINE_STYLES[k // _LINE_COLOURS % len(_LINE_STYLES)]
        lines += axes.plot(x[rising], spectrum[rising], style, color=colours[k])
    axes.set(title="Endmembers", xlabel="band" if wavelengths is None else "wavelength (nm)", ylabel="reflectance")
    _draw_legend(axes, lines[:_MOST_IN_LEGEND], names[:_MOST_IN_LEGEND])

    if reference is not None:
        for k, spectrum in enumerate(reference):
            axes.plot(x[rising], spectrum[rising], "--", color=colours[k], linewidth=1)
        axes.set_title(f"Endmembers (dashed: {reference_title})")


def _draw_legend(axes: Any, lines: list[Any], names: Sequence[str]) -> None:
    # The names are set afterwards, because matplotlib drops a label that starts with an underscore.
    legend = axes.legend(lines, [""] * len(lines), fontsize="small", ncols=2)
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=_shortened(name, 40), parse_math=False)


def _shortened(name: str, length: int) -> str:
    """Names in a library often differ only in their ends, so the middle goes."""
    ending = 5
    return name if len(name) <= length else f"{name[: length - ending - 1]}…{name[-ending:]}"


def draw_history(figure: Any, history: list[HistoryEntry]) -> None:
    """Each stage has its own objective, and so its own axes."""
    stages = list(dict.fromkeys(entry["stage"] for entry in history))
    for place, stage in enumerate(stages, 1):
        steps = [step for step, entry in enumerate(history, 1) if entry["stage"] == stage]
        objectives = np.array([history[step - 1]["objective"] for step in steps], float)
        axes = figure.add_subplot(len(stages), 1, place)
        axes.plot(steps, objectives, ".-")
        spans_a_decade = objectives.max() > 10 * objectives.min() > 0
        axes.set(ylabel=stage, yscale="log" if spans_a_decade else "linear", xlim=(0, len(history) + 1))
        axes.locator_params("x", integer=True)
        axes.tick_params(labelbottom=place == len(stages), labelsize="x-small")
        if place == 1:
            axes.set_title("Each stage's objective, by step")


def map_grid(count: int) -> tuple[int, int]:
    """The rows and columns in which so many maps are laid out."""
    rows = math.ceil(count / _MAPS_IN_A_ROW)
    return rows, math.ceil(count / rows)


def map_sheet(maps: Sequence[Panel]) -> Picture:
    """A figure of these maps alone."""
    rows, columns = map_grid(len(maps))
    figure = picture(2.8 * columns, 2.4 * rows)
    draw_maps(figure, maps)
    return figure


def draw_maps(figure: Any, maps: Sequence[Panel]) -> None:
    for place, shown in enumerate(maps, 1):
        axes = figure.add_subplot(*map_grid(len(maps)), place)
        if shown.labels:
            _draw_categories(figure, axes, shown.values, shown.labels)
        else:
            _draw_quantity(figure, axes, shown)
        axes.set_title(_shortened(shown.title, 32), parse_math=False, fontsize="medium")
        axes.set(xticks=[], yticks=[])


def _draw_quantity(figure: Any, axes: Any, shown: Panel) -> None:
    low, high = shown.limits
    image = axes.imshow(shown.values, shown.colours, vmin=low, vmax=high, interpolation="nearest")
    below = low is not None and bool((shown.values < low - _ROUNDING).any())
    above = high is not None and bool((shown.values > high + _ROUNDING).any())
    arrows = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    figure.colorbar(image, shrink=0.8, extend=arrows[below, above])


def _draw_categories(figure: Any, axes: Any, values: np.ndarray, labels: list[str]) -> None:
    """Two labels are a no and a yes. Of more, the last stands for all the rest."""
    colours = _NO_AND_YES if len(labels) == 2 else [*_category_colours()[: len(labels) - 1], _OTHER]
    image = axes.imshow(values, ListedColormap(colours), vmin=-0.5, vmax=len(labels) - 0.5, interpolation="nearest")
    bar = figure.colorbar(image, shrink=0.8)
    short_labels = [_shortened(label, 18) for label in labels]
    bar.set_ticks(range(len(labels)), labels=short_labels, fontsize="x-small", parse_math=False)


def _category_colours() -> list[Any]:
    """The strong colours of tab20 and then its pale ones, without its greys, which would pass for the rest."""
    palette = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2))]
    return [colour for colour in palette if len(set(colour[:3])) > 1]
