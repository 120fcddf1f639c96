"""Callbacks that watch a fit, and act after each epoch."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mlm._common.errors import InputError
from torch_mlm._common.files import is_path
from torch_mlm._common.geometry import match
from torch_mlm._common.tensors import as_tensor, host_default
from torch_mlm._export.plots import Panel, draw_spectra, map_sheet, picture
from torch_mlm._methods.watch import Snapshot
from torch_mlm._results.score import Compared, require_same_pixels, score

from ._bases import Callback, LightningModule, Trainer

_MOST_DRAWN = 17  # With P, that fills a sheet of 18 maps.
_PIXELS_PER_CELL = 3  # In the map of a sample. Then only one cell in twenty stays empty.


class _SnapshotCallback(Callback):
    """A function of a snapshot. In a `Trainer`, it calls itself with the module's snapshot after each epoch."""

    def __init__(self, reference: object = None, *, logger: Any = None) -> None:
        self._reference = reference
        self._own_loggers = [] if logger is None else [logger]
        self._loggers = self._own_loggers
        self._calls = 0
        self._truths: dict[tuple[int, tuple[int, ...] | None], Compared] = {}

    def __call__(self, snapshot: Snapshot) -> None:
        """Log one snapshot. A snapshot without a step is numbered by the calls so far."""
        if not self._loggers:
            raise InputError(f"Outside a Trainer, {type(self).__name__} needs logger=, such as a TensorBoardLogger.")
        self._calls += 1
        step = self._calls if snapshot.step is None else snapshot.step
        epoch = step if snapshot.epoch is None else snapshot.epoch
        if self._is_due(epoch, snapshot.last):
            with host_default():
                self._log(_flattened(replace(snapshot, step=step)))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._watch(trainer, pl_module, last=False)

    def _watch(self, trainer: Trainer, module: LightningModule, last: bool) -> None:
        self._loggers = self._own_loggers or trainer.loggers
        epoch = trainer.current_epoch + 1
        if trainer.is_global_zero and self._loggers and self._is_due(epoch, last):
            snapshot = _snapshot_of(module)
            step = trainer.global_step if snapshot.step is None else snapshot.step
            self(replace(snapshot, step=step, epoch=epoch, last=last))

    def _truth_for(self, snapshot: Snapshot) -> Compared:
        """A file is read once, when a snapshot has told how its axes lie."""
        layout = snapshot.endmembers.shape[-1], snapshot.shape
        if not is_path(self._reference) or layout not in self._truths:
            self._truths = {layout: Compared.of_reference(self._reference, *layout)}
        return self._truths[layout]

    def _is_due(self, epoch: int, last: bool) -> bool:
        return True

    def _log(self, snapshot: Snapshot) -> None:
        raise NotImplementedError


class LogScores(_SnapshotCallback):
    """Logs the objective and the reconstruction error `rmse`, and with a reference all that `score` gives.

    It is a callback of a `Trainer`, and also a function of a `Snapshot`.

    Args:
        reference: has `endmembers`, and perhaps `abundances` and `probability`. Or a file, as for `score`.
        logger: one of Lightning's loggers, in place of the trainer's.
    """

    def _log(self, snapshot: Snapshot) -> None:
        scores = {}
        if snapshot.objective is not None:
            scores[f"objective/{snapshot.stage}" if snapshot.stage else "objective"] = float(snapshot.objective)
        if snapshot.pixels is not None and snapshot.reconstruction is not None:
            squares = (snapshot.reconstruction - snapshot.pixels).square()
            scores["rmse"] = float(squares.nanmean().sqrt())
            # Where each stage has its own objective, the squared error is the one curve that runs through them all.
            scores.setdefault("objective", float(squares.nansum()))
        if self._reference is not None:
            scores |= score(snapshot, _at_pixels_of(snapshot, self._truth_for(snapshot)))
        for logger in self._loggers:
            logger.log_metrics(scores, snapshot.step)


class LogPictures(_SnapshotCallback):
    """Logs the spectra and the maps to TensorBoard after epochs 1, 2, 4, 8 and so on, and after the last.

    It takes the arguments of `LogScores`, and is a function of a `Snapshot` too. A reference's spectra are dashed.
    """

    _drawn_step: int | None = None

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._watch(trainer, pl_module, last=True)

    def _is_due(self, epoch: int, last: bool) -> bool:
        is_power_of_two = epoch.bit_count() == 1
        return last or is_power_of_two

    def _log(self, snapshot: Snapshot) -> None:
        writers = [getattr(logger, "experiment", None) for logger in self._loggers]
        boards: list[Any] = [writer for writer in writers if hasattr(writer, "add_figure")]
        if not boards or snapshot.step == self._drawn_step:
            return
        self._drawn_step = snapshot.step
        truth = None if self._reference is None else self._truth_for(snapshot).endmembers
        for tag, figure in _draw_figures(snapshot, truth).items():
            for board in boards:
                board.add_figure(tag, figure, snapshot.step, close=False)


class StopWhenConverged(Callback):
    """Stops an `UnmixingModule` by its solver's own rules. `module.solver.status()` then says which one held."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        solver: Any = getattr(pl_module, "solver", None)
        if not hasattr(solver, "status"):
            raise TypeError(
                "StopWhenConverged needs an UnmixingModule with one of torch_mlm's optimizers. For any other, use "
                "Lightning's EarlyStopping."
            )
        if solver.status() is not None:
            trainer.should_stop = True


@torch.no_grad()
def _snapshot_of(module: LightningModule) -> Snapshot:
    """The module's own `snapshot()`, or else one of the first of its parts that has `endmembers`."""
    if callable(take := getattr(module, "snapshot", None)):
        snapshot = take()
        if not isinstance(snapshot, Snapshot):
            raise TypeError(f"snapshot() must return a torch_mlm.Snapshot, not a {type(snapshot).__name__}.")
        return snapshot
    for part in module.modules():
        if isinstance(E := getattr(part, "endmembers", None), Tensor):
            return Snapshot(E, getattr(part, "abundances", None), getattr(part, "probability", None))
    raise TypeError(
        f"{type(module).__name__} has no endmembers to watch. Give it a method snapshot() that returns a "
        "torch_mlm.Snapshot."
    )


def _flattened(snapshot: Snapshot) -> Snapshot:
    """In float64 on the CPU, with the pixels in one axis. Abundances of a whole scene give it its `shape`."""

    def rows(values: Tensor | None, *row_shape: int) -> Tensor | None:
        return None if values is None else _on_host(values).reshape(-1, *row_shape)

    Compared.of(snapshot)  # It refuses abundances whose materials are not last.
    m, bands = np.shape(snapshot.endmembers)[-2:]
    flat = replace(
        snapshot,
        endmembers=_on_host(snapshot.endmembers).reshape(-1, bands),
        abundances=rows(snapshot.abundances, m),
        probability=rows(snapshot.probability),
        pixels=rows(snapshot.pixels, bands),
        reconstruction=rows(snapshot.reconstruction, bands),
    )
    if snapshot.shape is not None:
        flat.shape = tuple(snapshot.shape)
    if snapshot.index is not None:
        flat.index = torch.as_tensor(snapshot.index).cpu().reshape(-1)
    elif snapshot.abundances is not None:
        own_shape = tuple(snapshot.abundances.shape[:-1])
        flat.shape = flat.shape or own_shape
        require_same_pixels(own_shape, flat.shape, "abundances")
    return flat


def _at_pixels_of(snapshot: Snapshot, truth: Compared) -> Compared:
    """The reference at the pixels of a flattened snapshot."""
    if snapshot.abundances is None:
        return truth._replace(abundances=None, probability=None)

    def picked(values: Tensor, image: tuple[int, ...], name: str) -> Tensor:
        shape, index = snapshot.shape, snapshot.index
        # A sample of several cubes has the first one's shape, and its reference lists the pixels of them all.
        is_listed = index is not None and len(image) == 1 and image[0] > int(index.max())
        if shape is not None and not is_listed:
            require_same_pixels(shape, image, name)
        pixels = values.reshape(-1, *values.shape[len(image) :])
        return pixels if index is None else pixels[index]

    A, P = truth.abundances, truth.probability
    return truth._replace(
        abundances=None if A is None else picked(A, A.shape[:-1], "abundances"),
        probability=None if P is None else picked(P, P.shape, "probabilities"),
    )


def _on_host(values: object) -> Tensor:
    return as_tensor(values).detach().cpu().double()


# The figures, of a snapshot whose pixels lie in one axis.


def _draw_figures(snapshot: Snapshot, true_endmembers: Tensor | None) -> dict[str, Any]:
    """The spectra, and the maps if the snapshot has any, by their tags."""
    E = snapshot.endmembers
    shown = _most_abundant(snapshot)
    names = [f"endmember {row + 1}" for row in shown]
    dashed = None if true_endmembers is None else _partners(E, true_endmembers)[shown].numpy()
    figures = {"spectra": picture(7, 4)}
    draw_spectra(figures["spectra"].subplots(), E[shown].numpy(), names, None, dashed)
    if snapshot.abundances is not None:
        maps = dict(zip(names, snapshot.abundances.T[shown], strict=True))
        if snapshot.probability is not None:
            maps["P"] = snapshot.probability
        figures["maps"] = map_sheet([Panel(name, _as_image(snapshot, values.numpy())) for name, values in maps.items()])
    return figures


def _most_abundant(snapshot: Snapshot) -> list[int]:
    m = len(snapshot.endmembers)
    if snapshot.abundances is None or m <= _MOST_DRAWN:
        return list(range(m))
    return sorted(snapshot.abundances.nanmean(0).topk(_MOST_DRAWN).indices.tolist())


def _partners(E: Tensor, true_endmembers: Tensor) -> Tensor:
    """The true spectrum of each row of E, or NaN where it has none."""
    ours, theirs = match(E, true_endmembers)
    partners = torch.full_like(E, torch.nan)
    partners[ours] = true_endmembers[theirs]
    return partners


def _as_image(snapshot: Snapshot, values: np.ndarray) -> np.ndarray:
    """One value to each of the snapshot's pixels, in its place. A sparse sample is averaged over larger cells."""
    index = np.arange(len(values)) if snapshot.index is None else np.asarray(snapshot.index)
    shape = snapshot.shape or (int(index.max()) + 1,)
    count = math.prod(shape)
    columns = shape[-1] if len(shape) > 1 else math.ceil(math.sqrt(count))
    inside = index < count  # Of several cubes, the first is shown.
    row, column = np.divmod(index[inside], columns)

    is_dense = 2 * len(row) > count
    cell_size = 1 if is_dense else math.ceil(math.sqrt(_PIXELS_PER_CELL * count / max(len(row), 1)))
    height = math.ceil(count / columns / cell_size)
    width = math.ceil(columns / cell_size)
    cells = row // cell_size * width + column // cell_size
    members = np.bincount(cells, minlength=height * width)
    totals = np.bincount(cells, values[inside], minlength=height * width)
    return (totals / np.where(members > 0, members, np.nan)).reshape(height, width)
