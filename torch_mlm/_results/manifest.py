"""All that a result holds beside its arrays. `manifest.json` has these fields, and docs/formats.md describes them."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, TypedDict

import msgspec

from .._common.remarks import Level, Remark, sentences
from .._models.describe import ModelDescription
from .._solvers.optimizers.base import Status
from .archive import Content, plain

Table = list[dict[str, Any]]  # Rows with the same titles, as `pandas.DataFrame` takes them.


class Quality(Enum):
    """The verdict's words for a fit, from the best to the worst."""

    AT_THE_NOISE = "as close as the noise allows"
    GOOD = "good"
    FAIR = "fair"
    POOR_IN_PLACES = "poor in places"
    POOR = "poor"

    @property
    def is_poor(self) -> bool:
        return self in (Quality.POOR_IN_PLACES, Quality.POOR)


class HistoryEntry(TypedDict):
    stage: str
    objective: float | None


@dataclass
class Counts:
    """Of the pixels that were read, and of their values."""

    pixels: int
    masked: int
    impossible: int  # Those of the masked pixels whose values no reflectance has.
    negative: int
    above_one: int

    @property
    def valid(self) -> int:
        return self.pixels - self.masked


@dataclass
class Patch:
    """The largest patch of unexplained pixels, which is where a missing material is likeliest to be seen."""

    pixels: int
    top: int  # The first and last rows and columns that it reaches.
    bottom: int
    left: int
    right: int
    row: int  # The pixel that lies deepest within it.
    column: int
    spectrum: list[float | None]  # Its mean, with None in the unused bands.


@dataclass
class UnexplainedPixels:
    """All the unexplained pixels of a cube."""

    pixels: int
    row: int  # The worst of them.
    column: int
    worst_spectrum: list[float | None]  # Both have None in the unused bands.
    mean_spectrum: list[float | None]


@dataclass(kw_only=True)
class Learned:
    """What a method tells of itself."""

    n_endmembers: int
    model: ModelDescription
    count_evidence: Table | None
    matches: Table | None  # How each learned endmember compares with `names_from`.
    shift: float = 0.0  # nm
    physics: str | None = None  # The models' weights, in words.
    smoothing_weights: list[Any] | None = None  # of the slope and of the bend, for each unknown
    factors: list[float] | None = None  # A calibration's, for each spectrum.


@dataclass(kw_only=True)
class Inferred(Learned):
    """And what the cube turned out to be. A field with a default is one that some earlier releases did not store."""

    source: str | None
    format: str
    shape: tuple[int, ...]  # with the bands last
    scale: float | list[float | None]
    scale_from: str
    offset: float | list[float]
    nodata: list[float | None]
    counts: Counts
    crs: str | None
    transform: tuple[float, ...] | None  # in GDAL's order
    gcps: list[list[float]] | None = None
    date: str | None = None
    dates: list[str | None] | None = None  # of a stack
    pixel_names: list[str] | None
    preview_steps: tuple[int, int]  # between the pixels of the arrays "preview" and "composite"
    quality: Quality | None = None
    unexplained_patch: Patch | None = None
    unexplained_pixels: UnexplainedPixels | None = None
    mean_abundances: list[float | None] | None = None


@dataclass(kw_only=True)
class Manifest:
    status: Status
    message: str
    steps: int
    history: list[HistoryEntry]
    model: str
    names: list[str]
    classes: list[str] | None
    kind: str
    reason: str
    evidence: dict[str, Table]
    verdict: str
    remarks: list[Remark] = field(default_factory=list)
    settings: Content  # as a config holds them
    inferred: Inferred
    versions: dict[str, str]
    job: Content | None  # what `resume` compares

    @classmethod
    def read(cls, content: Content) -> "Manifest":
        """From what JSON holds. A `msgspec.ValidationError` names the key that is missing or wrong."""
        return msgspec.convert(content, cls)

    def content(self) -> Content:
        """As JSON holds it."""
        texts = {"warnings": sentences(self.remarks, Level.WARNING), "notes": sentences(self.remarks, Level.NOTE)}
        return plain(self) | texts

    @property
    def confidence(self) -> float:
        return self.settings["confidence"]

    @property
    def map_format(self) -> str:
        return self.settings["format"]

    @property
    def is_calibrated(self) -> bool:
        return bool(self.settings.get("calibration"))
