"""Callbacks that watch an `UnmixingModule` or a `MultilinearAutoencoder`, and act after each epoch."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from .._kernels.pixels import Problem, make_bounds, solve_pixels
from .._math.scores import as_tensor, match, score
from .._plots import Map, draw_spectra, map_sheet, picture
from ._snapshot import Snapshot


def _snapshot(module: Any) -> Snapshot:
    if not hasattr(module, "_snapshot"):
        raise TypeError(
            f"This callback watches an UnmixingModule or a MultilinearAutoencoder, not {type(module).__name__}."
        )
    return module._snapshot()


class LogScores(Callback):
    """Logs the objective and the reconstruction error `rmse`, and with a reference SAM and the NMSE of E, A and P.

    `reference` has `endmembers`, and perhaps `abundances` and `probability`. Scores are of at most 16,384 pixels.
    """

    def __init__(self, reference: Any = None) -> None:
        self._reference = reference

    def _truth(self, now: Snapshot) -> SimpleNamespace:
        truth = SimpleNamespace(endmembers=self._reference.endmembers)
        for name, tail in (("abundances", (len(truth.endmembers),)), ("probability", ())):
            if (values := getattr(self._reference, name, None)) is not None:
                if math.prod(values.shape) % math.prod(tail) or math.prod(values.shape) < math.prod(
                    (*now.shape, *tail)
                ):
                    raise ValueError(f"The reference has {name} {tuple(values.shape)}, but the scene is {now.shape}.")
                setattr(truth, name, values.reshape(-1, *tail)[now.index.numpy()])
        return truth

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (trainer.is_global_zero and trainer.loggers):
            return
        now = _snapshot(pl_module)
        z, bounds = (
            torch.cat([now.abundances, now.probability.unsqueeze(1)], 1),
            make_bounds(len(now.endmembers), negative=True),
        )
        squares = solve_pixels(Problem(now.pixels, now.endmembers), bounds, z, steps=0).loss
        scores = {"objective": now.objective, "rmse": float((squares.mean() / now.pixels.shape[1]).sqrt())}
        if self._reference is not None:
            scores |= score(now, self._truth(now))
        for logger in trainer.loggers:
            logger.log_metrics(scores, now.step)


class LogPictures(Callback):
    """Logs the spectra and the maps to TensorBoard after epochs 1, 2, 4, 8 and so on, and after the last.

    A `reference`'s endmembers are drawn dashed.
    """

    def __init__(self, reference: Any = None) -> None:
        self._reference, self._drawn = reference, 0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.current_epoch & (trainer.current_epoch + 1) == 0:
            self._draw(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._draw(trainer, pl_module)

    def _draw(self, trainer: Trainer, module: LightningModule) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not (trainer.is_global_zero and boards) or (now := _snapshot(module)).step == self._drawn:
            return
        E, truth, self._drawn = now.endmembers.cpu().double(), None, now.step
        if self._reference is not None:
            given = as_tensor(self._reference.endmembers).detach().cpu().double()
            ours, theirs = match(E, given)
            truth = torch.full_like(E, torch.nan).index_copy(0, torch.tensor(ours), given[theirs]).numpy()
        names, spectra = [f"endmember {k + 1}" for k in range(len(E))], picture(7, 4)
        draw_spectra(spectra.subplots(), E.numpy(), names, reference=truth)
        maps = map_sheet([Map(name, values) for name, values in zip([*names, "P"], _images(now), strict=True)])
        for board in boards:
            board.experiment.add_figure("spectra", spectra, now.step, close=False)
            board.experiment.add_figure("maps", maps, now.step, close=False)


def _images(now: Snapshot) -> list[np.ndarray]:
    """A and P as images. From a sample of the pixels, the cells are large enough to hold a few each."""
    count, index = math.prod(now.shape), now.index.numpy()
    columns = now.shape[-1] if len(now.shape) > 1 else math.ceil(math.sqrt(count))
    inside = index < count  # Of several cubes, the first is shown.
    size = 1 if 2 * inside.sum() > count else math.ceil(math.sqrt(3 * count / max(inside.sum(), 1)))
    grid = -(-count // (columns * size)), -(-columns // size)
    cells = index[inside] // columns // size * grid[1] + index[inside] % columns // size
    members = np.bincount(cells, minlength=math.prod(grid))
    values = torch.cat([now.abundances, now.probability.unsqueeze(1)], 1).cpu().double().numpy()[inside]
    return [(np.bincount(cells, v, len(members)) / np.where(members, members, np.nan)).reshape(grid) for v in values.T]


class StopWhenConverged(Callback):
    """Stops an `UnmixingModule` by its solver's own rules. `module.solver.status()` then says which one held."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not hasattr(pl_module, "solver"):
            raise TypeError("StopWhenConverged needs an UnmixingModule. For a network, use Lightning's EarlyStopping.")
        trainer.should_stop |= pl_module.solver.status() is not None
