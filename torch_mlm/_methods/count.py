"""How many endmembers a method is to find, and whether the pixels can give so many."""

import numpy as np
from torch import Tensor

from .._finders.count import count_endmembers
from .._models import Physics
from .records import Account, Given

_FEWEST_PIXELS = 30  # to estimate the count from
_FEWEST_BANDS = 4
_MARKED_BANDS = 16


def settle_count(X: Tensor, given: Given, model: Physics, seed: int, account: Account) -> int:
    """The given count, or else an estimate from the sample X, whose evidence goes into the `account`."""
    m = given.count or _estimate(X, model, seed, account)
    _require_distinct(X.numpy(), m - given.known.held)
    return m


def _estimate(X: Tensor, model: Physics, seed: int, account: Account) -> int:
    if len(X) < _FEWEST_PIXELS or X.shape[1] < _FEWEST_BANDS:
        raise ValueError(
            "There are too few pixels or bands to estimate the number of materials. Set -n (n_endmembers=)."
        )
    m, account.evidence["count"], is_sure = count_endmembers(model.lift(X), model.lifted, seed)
    if not is_sure:
        account.warnings.append(
            f"The number of materials is not sharply defined in this scene, and {m} is an estimate. The "
            "evidence is in the report. Set -n (n_endmembers=) to try another."
        )
    return m


def _require_distinct(pixels: np.ndarray, wanted: int) -> None:
    # Comparing whole spectra is slow, and one number made of a few bands nearly always shows that there are enough.
    some_bands = pixels[:, :: pixels.shape[1] // _MARKED_BANDS + 1].astype(float)
    marks = some_bands @ np.sqrt(np.arange(2, some_bands.shape[1] + 2))
    if len(np.unique(marks)) >= wanted:
        return
    distinct = len(np.unique(pixels, axis=0))
    if distinct < wanted:
        raise ValueError(f"{wanted} endmembers cannot be learned from {distinct} distinct pixels. Ask for fewer.")
