"""How `unmix` runs a solver under a Trainer, and leaves no trace but the log."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.seed import isolate_rng

from .._optim.solver import Solver
from ._callbacks import LogPictures, LogScores
from ._module import UnmixingModule


class _Record(Callback):
    def __init__(self, record: Callable[[float], bool]) -> None:
        self._record = record

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.should_stop |= self._record(pl_module._objective)


class _Alone(LightningEnvironment):
    """The solver talks to the other ranks itself, so Lightning must leave their process group and variables alone."""

    def teardown(self) -> None:
        pass


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, interrupt = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), isolate_rng(include_cuda=False):
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SystemExit:  # That is what Lightning makes of Ctrl-C, after it has set further ones to be ignored.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
        raise KeyboardInterrupt from None
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def fit_watched(
    solver: Solver,
    record: Callable[[float], bool],
    log_dir: Any,
    reference: Any,
    index: np.ndarray,
    shape: tuple[int, ...],
) -> None:
    """Step until `record(objective)` says to stop. `index` numbers the solver's pixels in a scene of this shape."""
    module, device = UnmixingModule(solver.model, solver.pixels, lambda *_: solver), solver.model.E.device
    module._index, module._shape = torch.from_numpy(index.copy()), shape
    with _quiet():
        Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            plugins=[_Alone()],
            logger=TensorBoardLogger(Path(log_dir).expanduser(), name="", default_hp_metric=False),
            callbacks=[LogScores(reference), LogPictures(reference), _Record(record)],
            max_epochs=-1,
            log_every_n_steps=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module)
    solver.model.to(device)  # A Trainer leaves its module on the CPU.
