"""`log_dir`: the run's steps, shown to the Lightning callbacks that a user's own Trainer would have."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._io.source import as_numpy
from .._math.sample import Sample
from .._models import Physics
from .._paths import as_path
from .._snapshot import Snapshot
from .job import Job


def reference_of(job: Job) -> Any:
    """The user's reference on the used bands, checked against the cubes."""
    if (given := job.settings.reference) is None:
        return None
    found = {name: getattr(given, name, None) for name in ("endmembers", "abundances", "probability")}
    E, A, P = (None if value is None else as_numpy(value, "The reference") for value in found.values())
    used, pixels = job.inputs.used, sum(item.rows * item.columns for item in job.inputs.good)
    if E is None or E.ndim != 2 or E.shape[1] != len(used):
        raise ValueError(
            f"reference needs endmembers of shape (m, {len(used)}), but has {None if E is None else E.shape}."
        )
    for name, values, size in (("abundances", A, pixels * len(E)), ("probability", P, pixels)):
        if values is not None and values.size != size:
            raise ValueError(f"reference has {name} of shape {values.shape}, but the cube has {pixels} pixels.")
    return SimpleNamespace(endmembers=E[:, used].astype(float), abundances=A, probability=P)


def is_watched(job: Job) -> bool:
    return job.settings.log_dir is not None and job.ranks.rank == 0


class Log:
    """Scores and pictures are of the `sample`."""

    def __init__(self, job: Job, sample: Sample) -> None:
        from pytorch_lightning.loggers import TensorBoardLogger

        from ..lightning import LogPictures, LogScores

        self.sample, self.X, self._shape = sample, job.placed(sample.pixels), job.inputs.good[0].shape[:-1]
        self._logger = TensorBoardLogger(as_path(job.settings.log_dir), name="", default_hp_metric=False)
        reference = reference_of(job)
        self._callbacks = LogScores(reference, logger=self._logger), LogPictures(reference, logger=self._logger)
        self._staged = job.blind and job.settings.method != "bcd"

    def show(self, step: int, entry: dict[str, Any], model: Physics, E: Tensor, z: Tensor, last: bool = False) -> None:
        """`entry` is the step's in the history."""
        (E, z), m = (t.detach().to(self.X) for t in (E, z)), len(E)
        now = Snapshot(
            endmembers=E,
            abundances=z[:, :m],
            probability=model.split(z, m).get("probability", torch.zeros_like(z[:, 0])),
            pixels=self.X,
            reconstruction=model.spectra(E, z),
            objective=entry["objective"],
            stage=entry["stage"] if self._staged else "",
            step=step,
            index=torch.from_numpy(np.array(self.sample.index)),
            shape=self._shape,
            last=last,
        )
        for callback in self._callbacks:
            callback(now)

    def close(self) -> None:
        self._logger.finalize("success")
