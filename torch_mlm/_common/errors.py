"""Our errors and warnings, and how they are worded."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Lengths in characters, which keep a message to a few lines of a terminal whatever the file held.
_LONGEST_WORD = 300
_LONGEST_MESSAGE = 900
_KEPT_AT_START = 600
_KEPT_AT_END = 250  # The end of a message says how to mend the fault.

_NOT_THE_USERS = ("torch_mlm", "torch", "contextlib")  # A warning is about the line that called into these.


class InputError(ValueError):
    """A cube, a file or a setting that cannot be used. The message names the cause and the fix."""


class UnmixingWarning(UserWarning):
    """Something that may make a result wrong."""


def warn(text: str) -> None:
    """At the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, UnmixingWarning, stacklevel=level)


def flag(name: str) -> str:
    """A setting's name, for users of the command and of Python alike."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def brief(message: object) -> str:
    """A message on one line, in which no value is echoed at length."""
    line = " ".join(str(message).split())
    line = re.sub(rf"(\S{{{_LONGEST_WORD}}})\S+", r"\1…", line)
    if len(line) <= _LONGEST_MESSAGE:
        return line
    return f"{line[:_KEPT_AT_START]} … {line[-_KEPT_AT_END:]}"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a file library raises on a damaged file into one line that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise type(error)(f"{path} cannot be opened: {error.strerror or error}.") from error
    except InputError as error:
        raise InputError(brief(error if str(path) in str(error) else f"{path}: {error}")) from None
    except Exception as error:
        cause = brief(error.__cause__ or error)[:_LONGEST_WORD] or type(error).__name__
        raise InputError(f"{path} cannot be read ({cause}). It may be truncated or damaged: copy it again.") from error
