"""Which material or class a column, a band or a legend's entry names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..._common.errors import InputError, warn
from ..columns import key

# Words that a title may have beside a material's name, as in vegetation_fraction.
_FILLER = re.compile(r"\b(fractions?|fractional|frac|cover|abundance|share|proportion|percent|pct|of)\b")
_SHAPEFILE_TITLE = 10  # A shapefile cuts the names of its fields to so many characters.
_MOST_LISTED = 12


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
