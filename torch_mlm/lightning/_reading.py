"""How a trained network reads a new cube: in the way that its data module read the training cubes.

That way is kept as a dict of plain values, which a checkpoint holds. It has the fields of `Reading` that were set, and
"stored", which says whether the cubes' values had to be scaled.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mlm._common.files import is_path
from torch_mlm._common.ranks import Ranks
from torch_mlm._common.tensors import BRIGHTEST_TYPICAL, as_tensor
from torch_mlm._io.cubes.labelled import is_labelled
from torch_mlm._io.image import Input
from torch_mlm._io.reading import Reading
from torch_mlm.lightning._cubes import Cubes
from torch_mlm.lightning._pool import Strip, read_strips

_VALUES_READ_AT_ONCE = 1 << 22
_BRIGHT_QUANTILE = 0.9  # Of the pixels' peaks: high enough to pass over water and borders, and below any glints.


def habits_of(cubes: Cubes) -> dict[str, Any]:
    """How these cubes were read. Their mask is left out, since it is of them alone."""
    settings = {name: value for name, value in vars(cubes.reading).items() if value is not None}
    settings.pop("mask", None)
    return settings | {"stored": cubes.are_scaled}


def as_plain_values(habits: dict[str, Any]) -> dict[str, Any]:
    """As text, numbers and lists, which load with `weights_only=True`."""
    return {name: str(value) if is_path(value) else torch.as_tensor(value).tolist() for name, value in habits.items()}


def is_ready(cube: Any, habits: dict[str, Any], bands: int) -> bool:
    """Whether the cube is an array of reflectance (..., bands) already, to which the habits must not be applied."""
    if is_path(cube) or is_labelled(cube):
        return False
    was_scaled = habits.get("stored", False)
    if not (was_scaled or "band_axis" in habits or "offset" in habits):
        return True
    values = as_tensor(cube)
    if values.shape[-1:] != (bands,):
        return False
    if not was_scaled:
        return True
    peaks = values.nan_to_num(0).amax(-1).flatten().sort().values
    return bool(peaks[int(_BRIGHT_QUANTILE * len(peaks))] <= BRIGHTEST_TYPICAL)


def in_strips(cube: Any, habits: dict[str, Any], context: int, work: Callable[[Tensor], Tensor]) -> Tensor:
    """`work` on the cube's reflectance, strip by strip, each with `context` more rows to either side.

    `work` takes (rows, columns, bands) to (rows, columns, k), and the answer is (..., k) on the CPU.
    """
    item = Input(cube, Reading(**{name: value for name, value in habits.items() if name != "stored"}), {})
    parts = []
    try:
        item.inspect(Ranks(False))
        for rows in item.tiles(range(item.rows), _VALUES_READ_AT_ONCE // item.shape[-1]):
            padded = range(max(rows.start - context, 0), min(rows.stop + context, item.rows))
            image = read_strips([Strip(item, padded)]).values.view(len(padded), item.columns, -1)
            above = rows.start - padded.start
            parts.append(work(image)[above : above + len(rows)].cpu())
    finally:
        item.close()
    return torch.cat(parts).view(*item.shape[:-1], -1)
