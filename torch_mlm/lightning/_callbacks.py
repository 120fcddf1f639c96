"""Callbacks that watch a module, and act after each epoch."""

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from torch_mlm._math.scores import match, score
from torch_mlm._math.tensors import as_tensor, host_default
from torch_mlm._plots import Map, draw_spectra, map_sheet, picture
from torch_mlm._snapshot import Snapshot

from ._flavour import Callback, LightningModule, Trainer

_MOST_DRAWN = 17


def _look_at(module: Any) -> Snapshot:
    """Its own `snapshot()`, or else the first of its parts that has `endmembers`."""
    if callable(getattr(module, "snapshot", None)):
        if not isinstance(now := module.snapshot(), Snapshot):
            raise TypeError(f"snapshot() must return a torch_mlm.lightning.Snapshot, not a {type(now).__name__}.")
        return now
    for part in module.modules():
        if isinstance(E := getattr(part, "endmembers", None), torch.Tensor):
            return Snapshot(E, getattr(part, "abundances", None), getattr(part, "probability", None))
    raise TypeError(
        f"{type(module).__name__} has no endmembers to watch. Give it a method snapshot() that returns a "
        "torch_mlm.lightning.Snapshot."
    )


def _tidy(now: Snapshot) -> Snapshot:
    """On the CPU, with the pixels in one axis and their places known."""

    def flat(values: Any, *tail: int) -> Any:
        return None if values is None else as_tensor(values).detach().cpu().double().reshape(-1, *tail)

    m, bands = np.shape(now.endmembers)[-2:]
    A, shape, index = flat(now.abundances, m), now.shape, now.index
    if A is not None:
        shape = shape or tuple(now.abundances.shape[:-1])
        index = np.arange(len(A)) if index is None else torch.as_tensor(index).cpu().numpy()
    spectra = {name: flat(getattr(now, name), bands) for name in ("endmembers", "pixels", "reconstruction")}
    return replace(now, abundances=A, probability=flat(now.probability), shape=shape, index=index, **spectra)


class _Watcher(Callback):
    def __init__(self, reference: Any = None, *, logger: Any = None) -> None:
        self._reference = reference
        self._own_loggers = [] if logger is None else [logger]
        self._loggers = self._own_loggers
        self._calls = 0

    def __call__(self, snapshot: Snapshot) -> None:
        """Log one snapshot. A snapshot without a step is numbered by the calls so far."""
        if not self._loggers:
            raise ValueError(f"Outside a Trainer, {type(self).__name__} needs logger=, such as a TensorBoardLogger.")
        self._calls += 1
        step = self._calls if snapshot.step is None else snapshot.step
        epoch = step if snapshot.epoch is None else snapshot.epoch
        if self._is_due(epoch, snapshot.last):
            with host_default():
                self._log(self._loggers, _tidy(replace(snapshot, step=step)))

    def _watch(self, trainer: Trainer, module: LightningModule, last: bool) -> None:
        self._loggers = self._own_loggers or trainer.loggers
        epoch = trainer.current_epoch + 1
        if trainer.is_global_zero and self._loggers and self._is_due(epoch, last):
            with torch.no_grad():
                snapshot = _look_at(module)
            step = trainer.global_step if snapshot.step is None else snapshot.step
            self(replace(snapshot, step=step, epoch=epoch, last=last))

    def _is_due(self, epoch: int, last: bool) -> bool:
        return True

    def _log(self, loggers: list[Any], now: Snapshot) -> None:
        raise NotImplementedError

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._watch(trainer, pl_module, False)


class LogScores(_Watcher):
    """Logs the objective and the reconstruction error `rmse`, and with a reference SAM and the NMSE of E, A and P.

    `reference` has `endmembers`, and perhaps `abundances` and `probability`. See `Snapshot` for a module of your own.
    """

    def _truth(self, now: Snapshot) -> SimpleNamespace:
        truth = SimpleNamespace(endmembers=self._reference.endmembers)
        for name, tail in (("abundances", (len(truth.endmembers),)), ("probability", ())):
            if (values := getattr(self._reference, name, None)) is not None and now.shape is not None:
                size = math.prod(values.shape)
                if size % math.prod(tail) or size < math.prod((*now.shape, *tail)):
                    raise ValueError(f"The reference has {name} {tuple(values.shape)}, but the scene is {now.shape}.")
                setattr(truth, name, values.reshape(-1, *tail)[now.index])
        return truth

    def _log(self, loggers: list[Any], now: Snapshot) -> None:
        scores = {} if now.objective is None else {f"objective/{now.stage}".rstrip("/"): float(now.objective)}
        if now.pixels is not None and now.reconstruction is not None:
            squares = (now.reconstruction - now.pixels).square()
            scores["rmse"] = float(squares.nanmean().sqrt())
            scores.setdefault("objective", float(squares.nansum()))  # Unlike a stage's own, it means one thing.
        if self._reference is not None:
            scores |= score(now, self._truth(now))
        for logger in loggers:
            logger.log_metrics(scores, now.step)


class LogPictures(_Watcher):
    """Logs the spectra and the maps to TensorBoard after epochs 1, 2, 4, 8 and so on, and after the last.

    A `reference`'s endmembers are drawn dashed.
    """

    _drawn: int | None = 0

    def _is_due(self, epoch: int, last: bool) -> bool:
        return last or epoch & (epoch - 1) == 0

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._watch(trainer, pl_module, True)

    def _log(self, loggers: list[Any], now: Snapshot) -> None:
        boards = [logger.experiment for logger in loggers if "TensorBoard" in str(type(logger).__mro__)]
        if not boards or now.step == self._drawn:
            return
        E, truth, self._drawn = now.endmembers, None, now.step
        if self._reference is not None:
            given = as_tensor(self._reference.endmembers).detach().cpu().double()
            ours, theirs = match(E, given)
            truth = torch.full_like(E, torch.nan).index_copy(0, torch.tensor(ours), given[theirs]).numpy()
        shown = list(range(len(E)))
        if now.abundances is not None and len(E) > _MOST_DRAWN:
            shown = sorted(now.abundances.nanmean(0).topk(_MOST_DRAWN).indices.tolist())
        names, figures = [f"endmember {k + 1}" for k in shown], {"spectra": picture(7, 4)}
        draw_spectra(
            figures["spectra"].subplots(), E[shown].numpy(), names, None, truth if truth is None else truth[shown]
        )
        if now.abundances is not None:
            columns = dict(zip(names, now.abundances.T[shown], strict=True))
            columns |= {} if now.probability is None else {"P": now.probability}
            figures["maps"] = map_sheet([Map(name, _image(now, values.numpy())) for name, values in columns.items()])
        for board in boards:
            for tag, figure in figures.items():
                board.add_figure(tag, figure, now.step, close=False)


def _image(now: Snapshot, values: np.ndarray) -> np.ndarray:
    """From a sample of the pixels, the cells are large enough to hold a few each."""
    assert now.shape is not None
    count, index = math.prod(now.shape), now.index
    columns = now.shape[-1] if len(now.shape) > 1 else math.ceil(math.sqrt(count))
    inside = index < count  # Of several cubes, the first is shown.
    size = 1 if 2 * inside.sum() > count else math.ceil(math.sqrt(3 * count / max(inside.sum(), 1)))
    grid = -(-count // (columns * size)), -(-columns // size)
    cells = index[inside] // columns // size * grid[1] + index[inside] % columns // size
    members = np.bincount(cells, minlength=math.prod(grid))
    return (np.bincount(cells, values[inside], len(members)) / np.where(members, members, np.nan)).reshape(grid)


class StopWhenConverged(Callback):
    """Stops an `UnmixingModule` by its solver's own rules. `module.solver.status()` then says which one held."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not hasattr(getattr(pl_module, "solver", None), "status"):
            raise TypeError(
                "StopWhenConverged needs an UnmixingModule with one of torch_mlm's optimizers. For any other, use "
                "Lightning's EarlyStopping."
            )
        trainer.should_stop |= pl_module.solver.status() is not None
