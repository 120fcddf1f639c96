"""The cubes of a run, which must share their bands."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._io.cube import Cube
from .._io.errors import flag
from .._io.image import Input, Reading, share_bands
from .._paths import is_path
from .._ranks import Ranks
from .._settings import READING, Settings


class Inputs:
    """The cubes that can be read. Among several, one that cannot is set aside with its error."""

    def __init__(self, sources: list[Any], settings: Settings, ranks: Ranks, many: bool, handles: ExitStack) -> None:
        opened: dict[Input, Cube] = {}
        reading = Reading(**{name: getattr(settings, name) for name in READING})
        self.all, self.many = [Input(source, reading, opened) for source in sources], many
        self.failed: dict[Input, Exception] = {}
        handles.callback(self.all[0].close)
        for item in self.all:
            self.attempt(item, lambda item=item: _inspect(item, settings, ranks), OSError)  # type: ignore[misc]
            if many:  # Several cubes are sampled, and their probes would pile up.
                item.probed = None
        self.used = share_bands(self.good)
        self.dtype = torch.float64 if all(item.dtype == torch.float64 for item in self.good) else torch.float32
        self.restrict(self.used)

    @property
    def good(self) -> list[Input]:
        if len(self.failed) == len(self.all):
            raise ValueError("No cube could be read. " + " ".join(map(str, list(self.failed.values())[:3])))
        return [item for item in self.all if item not in self.failed]

    def attempt(self, item: Input, work: Callable[[], Any], also: type[Exception] = ValueError) -> Any:
        """A file that goes missing after it was opened may come back, so that stops the run, to be resumed."""
        try:
            return work()
        except (ValueError, also) as error:
            if not self.many:
                raise
            self.failed[item] = error
            return None

    def restrict(self, bands: np.ndarray) -> None:
        self.used = self.used & bands
        if not self.used.any():
            raise ValueError(f"The cubes and spectra have no usable band in common. Check them, and {flag('bands')}.")
        for item in self.good:
            item.encoding.used, item.dtype = self.used, self.dtype

    def folders(self) -> dict[Input, str]:
        """A distinct name for each cube's result."""
        names: dict[Input, str] = {}
        for number, item in enumerate(self.all, 1):
            name = re.sub(r"[^\w.-]", "_", Path(item.source).stem).strip(".") if is_path(item.source) else ""
            while not name or name.lower() in ("unfinished", "run.json", *map(str.lower, names.values())):
                name = f"{name or 'cube'}_{number}"
            names[item] = name
        return names


def _inspect(item: Input, settings: Settings, ranks: Ranks) -> None:
    item.inspect(ranks)
    if settings.smoothness and (len(item.shape) < 3 or set(item.shape[:-3]) - {1}):
        raise ValueError(
            f"smoothness needs an image (rows, columns, bands), but {item.label} has shape {item.shape}. Reshape "
            "it, or leave smoothness out."
        )
