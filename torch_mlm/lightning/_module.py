"""A solver as a LightningModule."""

import copy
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
from torch_mlm.lightning._snapshot import Snapshot

from ._flavour import LightningModule


class UnmixingModule(LightningModule):
    """Fits `model` to `pixels` (..., bands), one step of the solver to an epoch. It needs no data loader.

    `optimizer` is `ProjectedBCD`, `GaussNewton` or `MaterialSearch`, and gets `options`. With several devices each
    rank works on its share of the pixels; with `distributed=True` each rank was given only its own.

    >>> from pytorch_lightning import Trainer
    >>> from torch_mlm import make_scene
    >>> scene = make_scene(3, (10, 10), bands=20)
    >>> module = UnmixingModule(MultilinearMixture(scene.endmembers, scene.abundances), scene.cube)
    >>> Trainer(max_steps=5, barebones=True).fit(module)
    >>> module.solver.steps
    5
    """

    solver: Solver

    def __init__(
        self, model: MultilinearMixture, pixels: Any, optimizer: Callable[..., Solver] = ProjectedBCD, **options: Any
    ) -> None:
        super().__init__()
        self.model, self.automatic_optimization = model, False
        self._pixels, self._make, self._options = as_tensor(pixels), optimizer, options
        self._index, self._shape = torch.arange(model.P.numel()), tuple(model.P.shape)
        self._rows, self._objective = slice(None), torch.nan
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

    def configure_optimizers(self) -> Solver:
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
        self.solver = self._make(model, pixels, **options)
        return self.solver

    def training_step(self, *_: Any) -> None:
        self._objective = float(self.optimizers().step())  # type: ignore[union-attr]
        self.log("objective", self._objective, prog_bar=True, logger=False, batch_size=1)

    def _gather(self) -> None:
        """Give every rank the whole of A and P."""
        if self._is_split and hasattr(self, "solver"):
            for name in self.model._maps:
                whole = getattr(self.model, name).data
                parts = self._ranks.gather(getattr(self.solver.model, name).detach().cpu().clone())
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
        model, X = self.solver.model, self.solver.pixels
        some, E = slice(None, None, -(-len(X) // SIZE) or 1), model.E.detach()
        z = model.mixing._join(model.A, model.unknowns).detach().reshape(len(X), -1)[some]
        stage = self.solver.stage if isinstance(self.solver, MaterialSearch) else ""
        fit = z[:, : len(E)], _by_pixel(model, "P")[some], X[some], model.mixing._mix(E, z)
        return Snapshot(E, *fit, self._objective, stage, self.solver.steps, self._index[self._rows][some], self._shape)


def _by_pixel(model: MultilinearMixture, name: str) -> Tensor:
    """A view of a parameter, with the pixels in one axis."""
    values = getattr(model, name).data
    return values.view(model.P.numel(), *values.shape[model.P.dim() :])
