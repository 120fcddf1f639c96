"""The public signatures and flags, as plain data. tests/stored/ holds them as each release had them."""

import dataclasses
import enum
import inspect

import torch_mlm
from torch_mlm._cli.parser import make_parser


def _parameters(function):
    def default(value):
        return None if value is inspect.Parameter.empty else getattr(value, "__name__", repr(value))

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def _members(kind):
    """Those that the package itself defines, by a public name."""
    if issubclass(kind, enum.Enum):
        return {member.name: member.value for member in kind}
    own = [base for base in kind.__mro__ if base.__module__.startswith("torch_mlm")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base)) if name[0] != "_"}
    names |= {f.name for f in dataclasses.fields(kind) if f.name[0] != "_"} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names)}
    return {name: _parameters(member) if inspect.isroutine(member) else None for name, member in found.items()}


def signatures():
    found = {}
    for module in (torch_mlm, torch_mlm.nn, torch_mlm.lightning):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not (inspect.isclass(thing) and issubclass(thing, enum.Enum | Exception)):
                found[path] = _parameters(thing)
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": value for member, value in _members(thing).items()}
    return found


def flags():
    commands = make_parser()._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": {"count": action.nargs, "choices": action.choices and list(action.choices)}
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
