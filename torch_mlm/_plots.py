"""Drawing spectra and maps, without pyplot: no backend is chosen, and no figure outlives its owner."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

_MOST_NAMED = 16  # Spectra in a legend.


class Picture(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot was imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class Map(NamedTuple):
    title: str
    values: np.ndarray  # (rows, columns)
    limits: tuple[float | None, float | None] = (0.0, 1.0)
    colours: str = "viridis"
    labels: list[str] | None = None  # of the values 0, 1, 2 and so on, where they are categories


def picture(width: float, height: float) -> Picture:
    return Picture(figsize=(width, height), dpi=90, layout="constrained")


def as_image(values: np.ndarray) -> np.ndarray:
    """A list of pixels (n, k), wrapped into the rows of a square."""
    width = math.ceil(math.sqrt(len(values)))
    padded = np.pad(values.astype(float), ((0, -len(values) % width), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, width, values.shape[1])


def draw_spectra(
    axes: Any, spectra: np.ndarray, names: Sequence[str], wavelengths: Any = None, reference: Any = None
) -> None:
    """`reference` is drawn dashed, row by row in the same colours."""
    x = np.arange(1, spectra.shape[1] + 1) if wavelengths is None else np.asarray(wavelengths)
    order = x.argsort()
    lines = [
        axes.plot(x[order], spectrum[order], ("-", "-.", ":")[k // 10 % 3], color=f"C{k}")[0]
        for k, spectrum in enumerate(spectra)
    ]
    for k, spectrum in enumerate(() if reference is None else reference):
        axes.plot(x[order], spectrum[order], "--", color=f"C{k}", linewidth=1)
    axes.set(xlabel="band" if wavelengths is None else "wavelength (nm)", ylabel="reflectance")
    axes.set_title("Endmembers" + ("" if reference is None else " (dashed: reference)"))
    legend = axes.legend(lines[:_MOST_NAMED], [""] * len(lines[:_MOST_NAMED]), fontsize="small", ncols=2)
    for text, name in zip(legend.get_texts(), names, strict=False):  # Given as labels, "_a" would vanish.
        text.set(text=name[:40], parse_math=False)


def draw_history(figure: Any, history: list[dict[str, Any]]) -> None:
    """Each stage has its own objective, and so its own axes."""
    stages = list(dict.fromkeys(entry["stage"] for entry in history))
    for place, stage in enumerate(stages, 1):
        steps, values = zip(
            *((i, e["objective"]) for i, e in enumerate(history, 1) if e["stage"] == stage), strict=True
        )
        axes = figure.add_subplot(len(stages), 1, place)
        axes.plot(steps, np.array(values, float), ".-")
        axes.set_yscale("log" if all(values) and max(values) > 10 * min(values) > 0 else "linear")
        axes.set(ylabel=stage, xlim=(0, len(history) + 1), title="Each stage's objective, by step" * (place == 1))
        axes.locator_params("x", integer=True)
        axes.tick_params(labelbottom=place == len(stages), labelsize="x-small")


def map_grid(count: int) -> tuple[int, int]:
    rows = -(-count // 6)
    return rows, -(-count // rows)


def draw_maps(figure: Any, maps: Sequence[Map]) -> None:
    for place, (title, values, (low, high), colours, labels) in enumerate(maps, 1):
        axes = figure.add_subplot(*map_grid(len(maps)), place)
        if labels:
            palette = (
                ["#dfe3e8", "#c2185b"]
                if len(labels) == 2
                else [*colormaps["tab20"](np.r_[0:14:2, 16:20:2, 1:14:2][: len(labels) - 1]), "0.8"]
            )
            image = axes.imshow(
                values, ListedColormap(palette), vmin=-0.5, vmax=len(labels) - 0.5, interpolation="nearest"
            )
            bar = figure.colorbar(image, shrink=0.8)
            bar.set_ticks(
                range(len(labels)),
                labels=[label if len(label) < 19 else f"{label[:12]}…{label[-5:]}" for label in labels],
                fontsize="x-small",
                parse_math=False,
            )
        else:
            below, above = (
                low is not None and (values < low - 1e-6).any(),
                high is not None and (values > high + 1e-6).any(),
            )
            image = axes.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest")
            figure.colorbar(image, shrink=0.8, extend=("neither", "min", "max", "both")[int(below) + 2 * int(above)])
        axes.set_title(title[:32], parse_math=False, fontsize="medium")
        axes.set(xticks=[], yticks=[])


def map_sheet(maps: Sequence[Map]) -> Picture:
    rows, columns = map_grid(len(maps))
    figure = picture(2.8 * columns, 2.4 * rows)
    draw_maps(figure, maps)
    return figure
