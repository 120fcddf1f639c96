"""A solver as a LightningModule."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_mlm._finders.material_search import MaterialSearch
from torch_mlm._math.sample import SIZE
from torch_mlm._math.tensors import as_tensor
from torch_mlm._model import MultilinearMixture
from torch_mlm._optim.bcd import ProjectedBCD
from torch_mlm._optim.solver import Solver
from torch_mlm._ranks import Ranks
from torch_mlm._snapshot import Snapshot

from ._flavour import LightningModule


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

    def __init__(
        self, model: MultilinearMixture, pixels: Any, optimizer: Callable[..., Any] = ProjectedBCD, **options: Any
    ) -> None:
        super().__init__()
        self.model, self.automatic_optimization = model, False
        self._pixels, self._make, self._options = as_tensor(pixels), optimizer, options
        self._index, self._shape = torch.arange(model.P.numel()), tuple(model.P.shape)
        self._rows, self._objective = slice(None), torch.nan
        self._own: dict[str, Any] = {}  # This rank's model and pixels, which are no part of the state.
        # A and P belong to one rank, so DDP must leave them alone. It insists on one parameter to train.
        self._ddp_params_and_buffers_to_ignore = [f"model.{name}" for name in model._maps]
        self._anchor = nn.Parameter(torch.zeros(()))

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.trainer.world_size > 1)

    @property
    def _is_split(self) -> bool:
        return self.trainer.world_size > 1 and not self._options.get("distributed")

    def forward(self) -> Tensor:
        return self.model()

    def train_dataloader(self) -> Any:
        return range(1)

    def configure_optimizers(self) -> Any:
        model, pixels, options = self.model, self._pixels, self._options
        if self._is_split:
            share = self._ranks.share(model.P.numel())
            self._rows, model, options = (
                slice(share.start, share.stop),
                copy.copy(model),
                options | {"distributed": True},
            )
            views = {name: _by_pixel(model, name)[self._rows] for name in model._maps}
            own = {name: nn.Parameter(view, getattr(model, name).requires_grad) for name, view in views.items()}
            model._parameters, pixels = model._parameters | own, pixels.flatten(0, -2)[self._rows]
        if _takes_pixels(self._make):
            self.solver = self._make(model, pixels, **options)
        else:
            if pixels.numel() != model.P.numel() * model.E.shape[1] or not pixels.isfinite().all():
                raise ValueError(f"The model needs finite pixels of shape {(*model.P.shape, model.E.shape[1])}.")
            options = {name: value for name, value in options.items() if name != "distributed"}
            self.solver = self._make([block for block in model.parameters() if block.requires_grad], **options)
            self._own["pixels"] = pixels.detach().to(model.E).reshape(-1, model.E.shape[1])
        self._own["model"] = model
        return self.solver

    def _gradients(self) -> Tensor:
        model, X = self._own["model"], self._own["pixels"]
        blocks = self.solver.param_groups[0]["params"]
        loss = (model().view_as(X) - X).square().sum()
        for block, gradient in zip(blocks, torch.autograd.grad(loss, blocks), strict=True):
            if block is model.A:  # The projection undoes the part that all abundances share, which Adam would not know.
                gradient = gradient - (gradient * block.detach()).sum(-1, keepdim=True)
            block.grad = self._ranks.add(gradient.contiguous()) if block is model.E else gradient
        return self._ranks.add(loss.detach())

    def training_step(self, *_: Any) -> None:
        optimizer: Any = self.optimizers()
        if isinstance(self.solver, Solver):
            self._objective = float(optimizer.step())
        else:
            self._objective = float(optimizer.step(self._gradients))
            self._own["model"].project_()
        self.log("objective", self._objective, prog_bar=True, logger=False, batch_size=1)

    def _gather(self) -> None:
        """Give every rank the whole of A and P."""
        if self._is_split and hasattr(self, "solver"):
            for name in self.model._maps:
                whole = getattr(self.model, name).data
                parts = self._ranks.gather(getattr(self._own["model"], name).detach().cpu().clone())
                whole.copy_(torch.cat(parts).view_as(whole))

    def on_train_end(self) -> None:
        self._gather()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._gather()
        own = {f"model.{name}": getattr(self.model, name).detach().cpu() for name in self.model._maps}
        checkpoint["state_dict"].update(own)
        if self.trainer.world_size > 1 and not self._is_split:
            checkpoint["ranks"] = self._ranks.gather(own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "ranks" in checkpoint and self._trainer is not None:
            if len(checkpoint["ranks"]) != self.trainer.world_size:
                raise ValueError(
                    f"The checkpoint holds the pixels of {len(checkpoint['ranks'])} ranks. Resume with as many."
                )
            checkpoint["state_dict"].update(checkpoint["ranks"][self.global_rank])

    def snapshot(self) -> Snapshot:
        """For the callbacks, of at most 16,384 pixels."""
        model, X = self._own["model"], self.solver.pixels if isinstance(self.solver, Solver) else self._own["pixels"]
        some, E = slice(None, None, -(-len(X) // SIZE) or 1), model.E.detach()
        z = model.mixing.join(model.A, model.unknowns).detach().reshape(len(X), -1)[some]
        stage = self.solver.stage if isinstance(self.solver, MaterialSearch) else ""
        fit = z[:, : len(E)], _by_pixel(model, "P")[some], X[some], model.mixing.spectra(E, z)
        return Snapshot(
            E,
            *fit,
            self._objective,
            stage,
            getattr(self.solver, "steps", None),
            self._index[self._rows][some],
            self._shape,
        )


def _takes_pixels(make: Callable[..., Any]) -> bool:
    """Whether it makes one of our solvers, from a model and pixels, and no optimizer of parameters."""
    if isinstance(kind := getattr(make, "func", make), type):
        return issubclass(kind, Solver)
    try:
        inspect.signature(make).bind_partial(None, None)
    except TypeError:
        return False
    return True


def _by_pixel(model: MultilinearMixture, name: str) -> Tensor:
    """A view of a parameter, with the pixels in one axis."""
    values = getattr(model, name).data
    return values.view(model.P.numel(), *values.shape[model.P.dim() :])
