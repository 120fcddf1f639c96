"""Paths as users type them."""

import os
from pathlib import Path
from typing import Any


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_path(text: Any) -> Path:
    """With the home folder for ~. A name such as ~cube.tif, which is nobody's home, stays as it is."""
    return Path(os.path.expanduser(text))
