"""Sizes of memory as users write them."""

import re
from typing import Any

DEFAULT_MEMORY = 500_000_000


def to_bytes(size: Any) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    amount = found and float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    if not amount or not 10_000 <= amount < 1e18:
        raise ValueError(f"memory is {size!r:.60}. Give a size with its unit, such as 500MB or 2GB.")
    return int(amount)
