"""A progress bar that only long runs show."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY = 2.0  # Seconds of work after which a bar appears.


class Progress:
    """Its clock starts after the first unit of work, which may have to compile the kernels.

    A bar without a `total` is shown only on a terminal. Of several processes, all but the first are `quiet`.
    """

    def __init__(self, title: str, total: int | None, quiet: bool, unit: str = "px") -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._shown = not quiet and sys.stderr is not None and (on_terminal or total is not None)
        self._options: dict[str, Any] = {
            "desc": title,
            "total": total,
            "unit": unit,
            "unit_scale": unit == "px",
            "delay": _DELAY,
            "mininterval": 0.2 if on_terminal else 2.0,  # In a log file, each update is a line.
        }
        self._bar: Any = None

    def advance(self, amount: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(amount)
        elif self._shown:
            self._bar = tqdm(initial=amount, **self._options)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
