"""Measured fractions: which columns hold them, by what names, and on what scale."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError, warn
from ..columns import NAME_TITLES, Column, Sheet, first_of, key, length, read_columns
from .tables import PLACING_TITLES, pair_rows

# Words that a title may have beside a material's name, as in vegetation_fraction.
_FILLER = re.compile(r"\b(fractions?|fractional|frac|cover|abundance|share|proportion|percent|pct|of)\b")
_SHAPEFILE_TITLE = 10  # A shapefile cuts the names of its fields to so many characters.
_MOST_LISTED = 12

SITE_TITLES = ("site", "site id", "site name", "cluster")
DATE_TITLES = ("date", "datetime", "time")
STRATUM_TITLES = ("stratum", "strata", "map class", "mapped class")
_OTHER_TITLES = {*PLACING_TITLES, *NAME_TITLES, *SITE_TITLES, *DATE_TITLES, *STRATUM_TITLES, "fid", "objectid", "year"}
SLACK = 0.05  # How far rounding and unconstrained estimates take a fraction beyond 0 or 1.
_CLOSES = 0.02  # How near to 1 the fractions of a row come, if they are all of its cover.
_OFTEN = 0.25  # A reading under which this share of the rows would sum to over 1 is wrong.
_MOST_CODES = 20  # Whole numbers that never exceed this are more likely a legend's codes than percentages.


class Vocabulary(NamedTuple):
    """The names that measured fractions may go by. Each list is a whole set of them, and the first is the usual one."""

    lists: Sequence[Sequence[str]]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.lists for name in names))

    @property
    def is_numbered(self) -> bool:
        """Whether the spectra were given without names."""
        return all(re.fullmatch(r"endmember \d+", name) for name in self.names)

    def in_order(self, count: int) -> list[str]:
        """The names of so many columns that have none of their own. It is empty if no list is that long."""
        return next((list(names) for names in self.lists if len(names) == count), [])

    def match(self, titles: Sequence[str]) -> dict[int, str]:
        """The name that each title stands for, by the title's position. Closer spellings are paired first."""
        found: dict[int, str] = {}
        for of_title, of_name in ((str, str), (key, key), (_bare, _bare), (key, _cut_short)):
            free = {of_name(name): name for name in reversed(self.names) if name not in found.values()}
            for position, title in enumerate(titles):
                name = free.get(of_title(title))
                if position in found or name is None or not of_title(title):
                    continue
                if name in found.values():
                    raise InputError(f"Two columns give the fraction of {name}, and one is {title!r:.60}. Keep one.")
                found[position] = name
        return dict(sorted(found.items()))

    def lacks(self, titles: Sequence[str]) -> InputError:
        return InputError(
            f"None of {', '.join(titles[:_MOST_LISTED]) or 'the columns'} is the name of a material or class, which "
            f"are {', '.join(self.lists[0][:_MOST_LISTED])}. Use those names."
        )


def _bare(name: str) -> str:
    return " ".join(_FILLER.sub(" ", key(name).replace("-", " ")).split())


def _cut_short(name: str) -> str:
    return key(name[:_SHAPEFILE_TITLE]) if len(name) > _SHAPEFILE_TITLE else ""


def warn_of_unknown(titles: Sequence[str], outcome: str = "they were left out") -> None:
    if titles:
        listed = ", ".join(titles[:_MOST_LISTED])
        warn(f"There is no material or class named {listed}, so {outcome}.")


class GroundFractions(NamedTuple):
    names: list[str]  # the materials that were measured, as the caller spells them
    values: np.ndarray  # (rows, names) from 0 to 1, NaN where a cell is blank
    labels: list[str] | None = None  # the rows' names
    sites: list[str] | None = None


def read_fractions(source: Any, materials: Sequence[str], spectra: Sequence[str] | None, count: int) -> GroundFractions:
    """A table without coordinates, with its rows in the order of `count` spectra. `spectra` has their names, if any."""
    table = read_columns(source)
    found = fractions_in(table, Vocabulary([materials]))
    rows = pair_rows(table, spectra, count)
    if spectra and (rows < 0).any():
        lacking = spectra[int(rows.argmin())]
        raise InputError(f"The fractions have no row with the name {lacking!r:.60}. Add one, or remove its spectrum.")
    labels = found.labels and [found.labels[row] for row in rows]
    sites = found.sites and [found.sites[row] for row in rows]
    return GroundFractions(found.names, found.values[rows], labels, sites)


def fractions_in(table: Sheet, vocabulary: Vocabulary) -> GroundFractions:
    """From a column to each material, or else from one column that names each row's class."""
    columns = list(table.values())
    matched = vocabulary.match([column.title for column in columns])
    numeric = [j for j, title in enumerate(table) if columns[j].is_numeric and title not in _OTHER_TITLES]
    if not matched and vocabulary.is_numbered and vocabulary.in_order(len(numeric)):
        matched = dict(zip(numeric, vocabulary.in_order(len(numeric)), strict=True))
        pairs = ", ".join(f"{columns[j].title} as {material}" for j, material in matched.items())
        warn(f"The spectra have no names, so the columns are taken in order: {pairs}.")

    if matched:
        warn_of_unknown([columns[j].title for j in numeric if j not in matched])
        names = list(matched.values())
        values = _scaled_columns([columns[j] for j in matched])
    else:
        names, values = _from_classes(table, vocabulary)
    labels = first_of(table, *NAME_TITLES)
    sites = first_of(table, *SITE_TITLES)
    return GroundFractions(
        names, values, labels.cells if labels else None, _spelled_alike(sites.cells) if sites else None
    )


def _spelled_alike(names: list[str]) -> list[str]:
    """Ash, ASH and "Ash." are one site."""
    first: dict[str, str] = {}
    return [first.setdefault(key(name), name) for name in names]


def _scaled_columns(columns: list[Column]) -> np.ndarray:
    values = np.stack([column.numbers for column in columns], 1)
    return as_fractions(values, [column.title for column in columns], columns[0].lines)


def _from_classes(table: Sheet, vocabulary: Vocabulary) -> tuple[list[str], np.ndarray]:
    """A point of known class is wholly of that class. The column is the one in which most cells name a material."""
    known = {key(material): material for material in reversed(vocabulary.names)}
    columns = [column for title, column in table.items() if title not in STRATUM_TITLES]
    column = max(columns, key=lambda column: sum(key(cell) in known for cell in column.cells), default=None)
    classes = [known.get(key(cell)) for cell in column.cells] if column else []
    if column is None or not any(classes):
        titles = [column.title for title, column in table.items() if title not in _OTHER_TITLES]
        error = vocabulary.lacks(titles)
        raise InputError(f"{error} A column of classes must hold those names too, and not class codes.")
    strangers = [cell for cell, name in zip(column.cells, classes, strict=True) if cell and not name]
    warn_of_unknown(list(dict.fromkeys(strangers)), "those plots count as holding none of the others")
    names = [material for material in vocabulary.names if material in classes]
    if not strangers:  # Then a class that no plot has was measured too, as absent.
        names = next((list(whole) for whole in vocabulary.lists if set(names) <= set(whole)), names)
    values = np.array([[own == name for name in names] for own in classes], float).reshape(length(table), -1)
    values[[not cell for cell in column.cells]] = np.nan
    return names, values


def as_fractions(values: np.ndarray, titles: Sequence[str], lines: Sequence[int] | None = None) -> np.ndarray:
    """Columns (rows, titles) that are each from 0 to 1 or in percent, as from 0 to 1. `lines` is for messages."""
    _refuse_codes(values, titles)
    percent = _in_percent(values, titles)
    fractions = _scaled(values, percent)

    def where(row: int) -> str:
        return f"On line {lines[row]}, " if lines else "At one place, "

    wrong = np.argwhere((fractions < -SLACK) | (fractions > 1 + SLACK))
    if len(wrong):
        row, column = wrong[0]
        scale = "in percent" if percent[column] else "fractions from 0 to 1"
        raise InputError(
            f"{where(row)}{titles[column]} is {values[row, column]:g}, but the column's values are taken to be "
            f"{scale}. Correct it, and leave missing values blank. If a whole column is in percent, put % in its title."
        )
    sums = np.nansum(fractions, 1)
    unscaled = np.abs(100 * sums - 1) < _CLOSES
    if percent.all() and _closes(fractions) and unscaled.any():
        raise InputError(
            f"{where(int(unscaled.argmax()))}the fractions sum to 1, but the other rows are in percent and sum to 100. "
            "Give them all one scale."
        )
    return fractions


def _refuse_codes(values: np.ndarray, titles: Sequence[str]) -> None:
    given = values[np.isfinite(values)]
    whole = len(given) and (given == given.round()).all()
    if whole and 1 < given.max() <= _MOST_CODES and given.min() >= 0 and not any(map(_says_percent, titles)):
        raise InputError(
            f"The values of {', '.join(titles[:12])} are whole numbers up to {given.max():g}, which look like class "
            "codes and not like fractions. Give fractions, or the classes by name. If they are percentages, put % in "
            "their titles."
        )


def _says_percent(title: str) -> bool:
    return bool(re.search(r"%|percent|pct", title, re.IGNORECASE))


def _gaps(fractions: np.ndarray) -> np.ndarray:
    """How far each row that is not blank is from summing to 1."""
    return np.abs(np.nansum(fractions[np.isfinite(fractions).any(1)], 1) - 1)


def _closes(fractions: np.ndarray) -> bool:
    """Whether the usual row sums to 1."""
    return bool(np.median(_gaps(fractions)) < _CLOSES)


def _in_percent(values: np.ndarray, titles: Sequence[str]) -> np.ndarray:
    """Which columns are in percent."""
    large = (values > 1 + SLACK).sum(0)
    if not large.any():
        return large > 0
    # Small values may be a rare material's percentages. If a reading makes every row sum to 1, it is the right one.
    every = np.ones(len(titles), bool)
    best = min([every, large > 0], key=lambda percent: _gaps(_scaled(values, percent)).mean())
    if _gaps(_scaled(values, best)).max() < _CLOSES:
        return best

    # Otherwise a column goes by its title or by most of its values, so that one stray cell decides nothing.
    titled = np.array([_says_percent(title) for title in titles])
    positive = (values > 0).sum(0)
    plainly = (2 * large > positive) | (titled & (large > 0))
    doubtful = ~plainly & (positive > 0)
    if not plainly.any():
        return plainly
    if titled[doubtful].all():
        return every

    telling = values[(values[:, doubtful] > 0).any(1)]
    best = min([every, plainly], key=lambda percent: np.median(_gaps(_scaled(telling, percent))))
    if _closes(_scaled(telling, best)):
        return best
    if np.mean(np.nansum(_scaled(telling, plainly), 1) > 1 + SLACK) > _OFTEN:
        return every
    if titled[plainly].all():
        return plainly
    raise InputError(
        f"{titles[plainly.argmax()]} is in percent, but {titles[doubtful.argmax()]} may be in percent or from 0 to 1. "
        "Put % in the title of each column that is in percent, or give them all one scale."
    )


def _scaled(values: np.ndarray, percent: np.ndarray) -> np.ndarray:
    return values / np.where(percent, 100, 1)


def with_implied_zeros(fractions: np.ndarray) -> np.ndarray:
    """A blank is 0 where the rest of its row sums to 1 already."""
    complete = np.nansum(fractions, 1) > 1 - _CLOSES
    return np.where(complete[:, None] & np.isnan(fractions), 0, fractions)
