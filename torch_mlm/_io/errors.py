"""How readers complain."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def flag(name: str) -> str:
    """How messages name a setting."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def brief(text: object) -> str:
    """A message on one line, in which no value is echoed at length."""
    line = re.sub(r"(\S{300})\S+", r"\1…", " ".join(str(text).split()))
    return line if len(line) <= 900 else f"{line[:600]} … {line[-250:]}"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a file library raises on a damaged file into one line."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise type(error)(f"{path} cannot be opened: {error.strerror or error}.") from error
    except Exception as error:
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        ours = frame is not None and frame.tb_frame.f_globals.get("__name__", "").startswith("torch_mlm")
        if ours and type(error) is ValueError and str(error).endswith("."):
            raise ValueError(brief(error if str(path) in str(error) else f"{path}: {error}")) from None
        cause = brief(error.__cause__ or error)[:300] or type(error).__name__
        raise ValueError(f"{path} cannot be read ({cause}). It may be truncated or damaged: copy it again.") from error
