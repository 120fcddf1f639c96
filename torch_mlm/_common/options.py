"""An option is stated once, as a field of a dataclass. Its check, its flag and its config key follow from that field.

The field's type says what the option takes. `object` in it stands for anything in memory, such as an array or a table,
which is checked where it is read. Nothing here loads numpy or torch, so that `torch-mlm --help` answers at once.
"""

import math
import numbers
import os
import re
import types
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from .errors import InputError
from .files import FilePath, is_path

Auto = Literal["auto"]
Source = FilePath | object  # A file, or the same in memory.

DEFAULT_MEMORY = 500_000_000

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBERS: dict[type, type] = {int: numbers.Integral, float: numbers.Real}
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number such as 0.5",
    os.PathLike: "a path",
    str: "a name",
    tuple: "two numbers",
    Callable: "a function",
}


class Limit(NamedTuple):
    """On an option's numbers."""

    holds: Callable[[float], bool]
    wanted: str


ONE_OR_MORE = Limit(lambda value: value >= 1, "1 or more")
ABOVE_ZERO = Limit(lambda value: 0 < value < math.inf, "above 0")


@dataclass(frozen=True)
class Option:
    name: str
    default: object
    kinds: tuple[type, ...]  # the classes in its type
    words: tuple[str, ...]  # the literals in it
    help: str
    metavar: str | tuple[str, ...] | None = None
    limit: Limit | None = None
    neutral: object = None  # A value that asks for no more than the default does, where that weighs no physics.
    repeats: bool = False  # whether it also takes a list of files

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def has_flag(self) -> bool:
        return bool(self.words) or bool({*self.kinds} - {object, Callable, types.NoneType})

    @property
    def wanted(self) -> str:
        """What it takes, in words."""
        kinds = [kind for kind in self.kinds if kind in _TYPE_NAMES and not (kind is str and os.PathLike in self.kinds)]
        return " or ".join([*(_TYPE_NAMES[kind] for kind in kinds), *map(repr, self.words)])

    def parse(self, text: str) -> object:
        """From a flag or a config. A `ValueError` says that it is not what the option wants."""
        if text.lower() in self.words or not self.kinds:
            return text.lower()
        if bool in self.kinds:
            if text.lower() not in _TRUTH:
                raise ValueError(text)
            return _TRUTH[text.lower()]
        return float(text) if tuple in self.kinds else self.kinds[0](text)

    def checked(self, value: Any) -> object:
        """The value, with numpy's numbers as Python's."""
        if (isinstance(value, str) and value in self.words) or object in self.kinds:
            return value
        kind = next((kind for kind in self.kinds if self._is_of(kind, value)), None)
        if kind is None:
            raise InputError(f"{self.name} is {value!r:.60}. It must be {self.wanted}.")
        if kind not in (bool, int, float):
            return value
        if self.limit and not self.limit.holds(value):
            raise InputError(f"{self.name} is {value!r:.60}. It must be {self.limit.wanted}.")
        return kind(value)

    @staticmethod
    def _is_of(kind: type, value: object) -> bool:
        is_truth = type(value).__name__ in ("bool", "bool_")  # Python's or numpy's.
        if kind is bool or is_truth:
            return kind is bool and is_truth
        if kind in (str, os.PathLike):
            return isinstance(value, kind) and is_path(value) and bool(os.fspath(value))
        if kind is tuple:  # Whoever takes the numbers checks them.
            return value is not None
        return isinstance(value, _NUMBERS.get(kind, kind))


def option(default: object, help: str, metavar: str | tuple[str, ...] | None = None, **more: object) -> Any:
    """The field of an `Option`."""
    return field(default=default, metadata={"help": help, "metavar": metavar} | more)


def options_of(group: type["OptionGroup"]) -> dict[str, Option]:
    options = {}
    for item in fields(group):
        members = get_args(item.type) if get_origin(item.type) in (Union, types.UnionType) else (item.type,)
        words = [word for member in members if get_origin(member) is Literal for word in get_args(member)]
        kinds = [get_origin(member) or member for member in members if get_origin(member) is not Literal]
        options[item.name] = Option(item.name, item.default, tuple(kinds), tuple(words), **item.metadata)
    return options


Group = TypeVar("Group", bound="OptionGroup")


@dataclass(kw_only=True)
class OptionGroup:
    """A dataclass of options, which checks them when it is made."""

    def __post_init__(self) -> None:
        for name, declared in options_of(type(self)).items():
            setattr(self, name, declared.checked(getattr(self, name)))

    def is_set(self, name: str) -> bool:
        """Whether this option asks for anything."""
        declared = self.__dataclass_fields__[name]
        usual = declared.metadata.get("neutral", declared.default)
        value = getattr(self, name)
        return value is not None and (usual is None or value != usual)

    def part(self, group: type[Group]) -> Group:
        """The options of one of the groups that it is made of."""
        return group(**{name: getattr(self, name) for name in options_of(group)})


def size_in_bytes(size: object) -> int:
    """From a size of memory as users write it."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    amount = found and float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    if not amount or not 10_000 <= amount < 1e18:
        raise InputError(f"memory is {size!r:.60}. Give a size with its unit, such as 500MB or 2GB.")
    return int(amount)
