"""Arrays as short text, for the page to hold. `unpack` in data.js reads it."""

from typing import Any

import numpy as np

# The printable characters that neither JSON nor a script element needs escaped.
DIGITS = "".join(character for character in map(chr, range(35, 127)) if character not in "<\\")
_DIGIT_BYTES = np.frombuffer(DIGITS.encode(), np.uint8)


def pack(values: np.ndarray, digits: int) -> dict[str, Any]:
    """Each value as its number of equal steps above the lowest, in so many `DIGITS`. The highest number is NaN."""
    values = np.asarray(values, np.float32).ravel()
    known = np.isfinite(values)
    base = len(DIGITS)
    missing = base**digits - 1
    low = float(values[known].min()) if known.any() else 0.0
    high = float(values[known].max()) if known.any() else 0.0
    step = (high - low) / (missing - 1) or 1.0

    steps = np.round((values - low) / step).clip(0, missing - 1)
    numbers = np.where(known, steps, missing).astype(np.int32)
    lowest_first = np.stack([numbers // base**place % base for place in range(digits)], 1)
    return {"low": low, "step": step, "digits": digits, "text": _DIGIT_BYTES[lowest_first].tobytes().decode()}
