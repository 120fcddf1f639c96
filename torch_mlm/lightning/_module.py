"""A solver as a LightningModule."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mlm._common.errors import InputError
from torch_mlm._common.ranks import Ranks
from torch_mlm._common.sample import SIZE, evenly
from torch_mlm._common.tensors import Values, as_tensor
from torch_mlm._methods.blind.optimizer import MaterialSearch
from torch_mlm._methods.watch import Snapshot
from torch_mlm._model import MultilinearMixture, pixel_blocks
from torch_mlm._models.projections import along_simplex
from torch_mlm._solvers.optimizers.base import Solver
from torch_mlm._solvers.optimizers.bcd import ProjectedBCD

from ._bases import LightningModule


class _Share(NamedTuple):
    """What this rank works on. Held in a tuple, its model is no second part of the module's state."""

    model: MultilinearMixture
    pixels: Tensor
    rows: range  # the numbers of its pixels in the whole model


class UnmixingModule(LightningModule):
    """Fits `model` to `pixels` (..., bands), one step of the solver to an epoch. It needs no data loader.

    `optimizer` is `ProjectedBCD`, `GaussNewton` or `MaterialSearch`, and gets `options`. One of torch's, such as
    `Adam`, lowers the squared reconstruction error, with a projection after each step. With several devices each rank
    works on its share of the pixels; with `distributed=True` each rank was given only its own.

    >>> from pytorch_lightning import Trainer
    >>> from torch_mlm import make_scene
    >>> scene = make_scene(3, (10, 10), bands=20)
    >>> module = UnmixingModule(MultilinearMixture(scene.endmembers, scene.abundances), scene.cube)
    >>> Trainer(max_steps=5, barebones=True).fit(module)
    >>> module.solver.steps
    5
    """

    solver: Any
    _share: _Share

    def __init__(
        self, model: MultilinearMixture, pixels: Values, optimizer: Callable[..., Any] = ProjectedBCD, **options: Any
    ) -> None:
        super().__init__()
        self.model = model
        self.automatic_optimization = False
        self._pixels = as_tensor(pixels)
        self._make_optimizer = optimizer
        self._options = options
        self._objective = torch.nan
        # A and P belong to one rank, so DDP must leave them alone. It insists on one parameter to train.
        self._ddp_params_and_buffers_to_ignore = [f"model.{name}" for name in pixel_blocks(model)]
        self._anchor = nn.Parameter(torch.zeros(()))

    def forward(self) -> Tensor:
        return self.model()

    def train_dataloader(self) -> range:
        return range(1)

    def configure_optimizers(self) -> Any:
        if self._splits_pixels:
            rows = self._ranks.share(self.model.P.numel())
            model = _part_of(self.model, rows)
            pixels = self._pixels.flatten(0, -2)[rows.start : rows.stop]
            options = self._options | {"distributed": True}
        else:
            rows = range(self.model.P.numel())
            model = self.model
            pixels = self._pixels
            options = self._options

        if _makes_solver(self._make_optimizer):
            self.solver = self._make_optimizer(model, pixels, **options)
        else:
            pixels = _checked_pixels(model, pixels)
            options = {name: value for name, value in options.items() if name != "distributed"}
            self.solver = self._make_optimizer(_learned_parameters(model), **options)
        self._share = _Share(model, pixels, rows)
        return self.solver

    def training_step(self, *_: object) -> None:
        optimizer: Any = self.optimizers()
        if isinstance(self.solver, Solver):
            self._objective = float(optimizer.step())
        else:
            self._objective = float(optimizer.step(self._set_gradients))
            self._share.model.project_()
        self.log("objective", self._objective, prog_bar=True, logger=False, batch_size=1)

    def snapshot(self) -> Snapshot:
        """For the callbacks, of at most 16,384 of this rank's pixels."""
        model = self._share.model
        X = self.solver.pixels if isinstance(self.solver, Solver) else self._share.pixels
        some = evenly(len(X), SIZE)
        E = model.E.detach()
        z = model.physics.join(model.A, model.unknowns).detach().reshape(len(X), -1)[some]
        return Snapshot(
            endmembers=E,
            abundances=z[:, : len(E)],
            probability=_by_pixel(model, "P")[some],
            pixels=X[some],
            reconstruction=model.physics.spectra(E, z),
            objective=self._objective,
            stage=self.solver.stage if isinstance(self.solver, MaterialSearch) else "",
            step=getattr(self.solver, "steps", None),
            index=torch.tensor(self._share.rows[some]),
            shape=tuple(self.model.P.shape),
        )

    def on_train_end(self) -> None:
        self._gather()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._gather()
        own = {f"model.{name}": getattr(self.model, name).detach().cpu() for name in pixel_blocks(self.model)}
        checkpoint["state_dict"].update(own)
        if self.trainer.world_size > 1 and not self._splits_pixels:
            checkpoint["ranks"] = self._ranks.gather(own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "ranks" in checkpoint and self._trainer is not None:
            if len(checkpoint["ranks"]) != self.trainer.world_size:
                raise InputError(
                    f"The checkpoint holds the pixels of {len(checkpoint['ranks'])} ranks. Resume with as many."
                )
            checkpoint["state_dict"].update(checkpoint["ranks"][self.global_rank])

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.trainer.world_size > 1)

    @property
    def _splits_pixels(self) -> bool:
        """Whether every rank was given all the pixels, and takes its share."""
        return self.trainer.world_size > 1 and not self._options.get("distributed")

    def _set_gradients(self) -> Tensor:
        """The closure for one of torch's optimizers. Returns the squared error over all ranks."""
        model, X, _ = self._share
        loss = (model().view_as(X) - X).square().sum()
        parameters = self.solver.param_groups[0]["params"]
        own = {getattr(model, name) for name in pixel_blocks(model)}
        for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
            if parameter is model.A:
                gradient = along_simplex(gradient, model.A.detach())
            parameter.grad = gradient if parameter in own else self._ranks.add(gradient.contiguous())
        return self._ranks.add(loss.detach())

    def _gather(self) -> None:
        """Give every rank the whole of A and P."""
        if self._splits_pixels and hasattr(self, "solver"):
            for name in pixel_blocks(self.model):
                whole = getattr(self.model, name).data
                # Without the clone, a view would travel with the whole of its storage.
                parts = self._ranks.gather(getattr(self._share.model, name).detach().cpu().clone())
                whole.copy_(torch.cat(parts).view_as(whole))


def _makes_solver(make: Callable[..., object]) -> bool:
    """Whether it makes one of our solvers, from a model and pixels, rather than an optimizer of parameters."""
    made = make.func if isinstance(make, partial) else make
    if isinstance(made, type):
        return issubclass(made, Solver)
    try:
        inspect.signature(make).bind_partial("model", "pixels")
    except TypeError:
        return False
    return True


def _checked_pixels(model: MultilinearMixture, pixels: Tensor) -> Tensor:
    """As (n, bands), on the model's device and in its dtype."""
    bands = model.E.shape[1]
    if pixels.numel() != model.P.numel() * bands or not pixels.isfinite().all():
        raise InputError(f"The model needs finite pixels of shape {(*model.P.shape, bands)}.")
    return pixels.detach().to(model.E).reshape(-1, bands)


def _learned_parameters(model: MultilinearMixture) -> list[nn.Parameter]:
    """All that are not frozen, but for a P that the mixing model ignores."""
    ignored = None if "probability" in model.unknowns else model.P
    return [parameter for parameter in model.parameters() if parameter.requires_grad and parameter is not ignored]


def _part_of(model: MultilinearMixture, rows: range) -> MultilinearMixture:
    """A mixture of these pixels alone. It shares E with the whole, and its other blocks are views of the whole's."""
    part = copy.copy(model)
    part._parameters = dict(model._parameters)  # A shallow copy shares even the dict of its parameters.
    for name in pixel_blocks(model):
        view = _by_pixel(model, name)[rows.start : rows.stop]
        setattr(part, name, nn.Parameter(view, getattr(model, name).requires_grad))
    return part


def _by_pixel(model: MultilinearMixture, name: str) -> Tensor:
    """A view of a block, with the pixels in one axis."""
    values = getattr(model, name).data
    return values.view(model.P.numel(), *values.shape[model.P.dim() :])
