"""What a run has to say of its input and its fit. Programs go by a remark's fields, and only people by its words."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum

_MOST_TILES_NAMED = 3


class Level(Enum):
    NOTE = "note"  # How the input was read, or what the run decided.
    WARNING = "warning"  # What may be wrong.
    ADVICE = "advice"  # What to try next. It ends the verdict.


class Topic(Enum):
    """What a remark is about, where some code must know."""

    OTHER = "other"
    # What was taken for granted about the input. A poor fit lists these.
    SCALE = "scale"
    BANDS = "bands"
    MASK = "mask"
    MASKED_PIXELS = "masked pixels"
    POOR_FIT = "poor fit"  # The verdict says the same.
    PHYSICS = "physics"  # Which mixing models carried the answer.


@dataclass(frozen=True)
class Remark:
    text: str
    level: Level = Level.NOTE
    topic: Topic = Topic.OTHER
    place: tuple[int, int] | None = None  # the row and column that it points to
    tiles: tuple[str, ...] = ()  # the cubes that it is about, unless that is all those of its run

    def __str__(self) -> str:
        return f"{some_of(self.tiles)}: {self.text}" if self.tiles else self.text


class Remarks(list[Remark]):
    """In the order in which they were made."""

    def note(self, *texts: str, topic: Topic = Topic.OTHER) -> None:
        self.extend(Remark(text, Level.NOTE, topic) for text in texts)

    def warn(self, *texts: str, topic: Topic = Topic.OTHER) -> None:
        self.extend(Remark(text, Level.WARNING, topic) for text in texts)

    def advise(self, *texts: str) -> None:
        self.extend(Remark(text, Level.ADVICE) for text in texts)


def noted(*texts: str, topic: Topic = Topic.OTHER) -> Remarks:
    return Remarks(Remark(text, Level.NOTE, topic) for text in texts)


def sentences(remarks: Iterable[Remark], level: Level) -> list[str]:
    return [str(remark) for remark in remarks if remark.level is level]


def of_all_tiles(remarks_by_tile: Mapping[str, Iterable[Remark]]) -> list[Remark]:
    """Each remark once, with the tiles that made it."""
    tiles_by_remark = defaultdict(list)
    for tile, remarks in remarks_by_tile.items():
        for remark in dict.fromkeys(remarks):
            tiles_by_remark[remark].append(tile)
    return [
        remark if len(tiles) == len(remarks_by_tile) else replace(remark, tiles=tuple(tiles))
        for remark, tiles in tiles_by_remark.items()
    ]


def listed(words: Iterable[str], conjunction: str = "and") -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def some_of(names: Iterable[str], conjunction: str = "and") -> str:
    """The first few, and how many more there are."""
    names = list(names)
    if len(names) > _MOST_TILES_NAMED + 1:
        names[_MOST_TILES_NAMED:] = [f"{len(names) - _MOST_TILES_NAMED:,} more"]
    return listed(names, conjunction)
