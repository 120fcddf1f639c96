"""A progress bar that only long runs show."""

import sys
from typing import Any

from tqdm import tqdm

from .._ranks import Ranks


class Progress:
    """Its clock starts after the first unit of work, which may have to compile the kernels. Only rank 0 shows one."""

    def __init__(self, title: str, total: int | None, ranks: Ranks, unit: str = "px") -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._shown = ranks.rank == 0 and sys.stderr is not None and (terminal or total is not None)
        self._options: dict[str, Any] = {"desc": title, "total": total, "unit": unit, "unit_scale": unit == "px"}
        self._options |= {"delay": 2.0, "mininterval": 0.2 if terminal else 2.0}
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
