"""Who watches a fit: the user's `callback`, and for `log_dir` the callbacks that a Lightning Trainer would have."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from .._io.source import as_numpy
from .._methods.watch import Callback
from .._paths import as_path
from .._read.inputs import Inputs
from .._settings import Settings


def reference_of(given: Any, inputs: Inputs) -> Any:
    """The user's reference on the used bands, checked against the cubes."""
    if given is None:
        return None

    def part(name: str) -> Any:
        values = getattr(given, name, None)
        return None if values is None else as_numpy(values, "The reference")

    E = part("endmembers")
    bands = len(inputs.used)
    if E is None or E.ndim != 2 or E.shape[1] != bands:
        raise ValueError(f"reference needs endmembers of shape (m, {bands}), but has {None if E is None else E.shape}.")
    maps = {"abundances": part("abundances"), "probability": part("probability")}
    for (name, values), per_pixel in zip(maps.items(), (len(E), 1), strict=True):
        if values is not None and values.size != inputs.pixels * per_pixel:
            raise ValueError(f"reference has {name} of shape {values.shape}, but the cube has {inputs.pixels} pixels.")
    return SimpleNamespace(endmembers=E[:, inputs.used].astype(float), **maps)


@contextmanager
def callbacks_of(settings: Settings, inputs: Inputs) -> Iterator[list[Callback]]:
    """Only the first rank has any."""
    reference = reference_of(settings.reference, inputs)
    if inputs.ranks.rank > 0:
        yield []
        return
    own = [] if settings.callback is None else [settings.callback]
    if settings.log_dir is None:
        yield own
        return

    from pytorch_lightning.loggers import TensorBoardLogger

    from ..lightning import LogPictures, LogScores

    logger = TensorBoardLogger(as_path(settings.log_dir), name="", default_hp_metric=False)
    try:
        yield [LogScores(reference, logger=logger), LogPictures(reference, logger=logger), *own]
    finally:
        logger.finalize("success")
