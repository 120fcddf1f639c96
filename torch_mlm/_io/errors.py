"""How readers word their errors."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Lengths in characters, which keep a message to a few lines of a terminal whatever the file held.
_LONGEST_WORD = 300
_LONGEST_MESSAGE = 900
_KEPT_AT_START = 600
_KEPT_AT_END = 250  # The end of a message says how to mend the fault.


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
    except Exception as error:
        if _is_our_message(error):
            message = str(error) if str(path) in str(error) else f"{path}: {error}"
            raise ValueError(brief(message)) from None
        cause = brief(error.__cause__ or error)[:_LONGEST_WORD] or type(error).__name__
        raise ValueError(f"{path} cannot be read ({cause}). It may be truncated or damaged: copy it again.") from error


def _is_our_message(error: Exception) -> bool:
    """Whether this package raised the error on purpose. Our messages end in a full stop, and Python's do not."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    raised_here = frames[-1].f_globals.get("__name__", "").startswith("torch_mlm")
    return raised_here and type(error) is ValueError and str(error).endswith(".")
