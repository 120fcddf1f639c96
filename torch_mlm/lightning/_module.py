"""A solver as a LightningModule."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from .._math.scores import as_tensor
from .._model import MultilinearMixture
from .._optim.bcd import ProjectedBCD
from .._optim.sample import SIZE
from .._optim.solver import Solver
from .._ranks import Ranks
from ._snapshot import Snapshot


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
        self._ddp_params_and_buffers_to_ignore = ["model.A", "model.P"]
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
            views = {"A": model.A.data.flatten(0, -2)[self._rows], "P": model.P.data.flatten()[self._rows]}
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
            for name in "AP":
                whole = getattr(self.model, name).data
                parts = self._ranks.gather(getattr(self.solver.model, name).detach().cpu().clone())
                whole.copy_(torch.cat(parts).view_as(whole))

    def on_train_end(self) -> None:
        self._gather()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._gather()
        own = {f"model.{name}": getattr(self.model, name).detach().cpu() for name in "AP"}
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

    def _snapshot(self) -> Snapshot:
        model, X = self.solver.model, self.solver.pixels
        some = slice(None, None, -(-len(X) // SIZE) or 1)
        A, P = model.A.detach().reshape(-1, len(model.E))[some], model.P.detach().flatten()[some]
        index = self._index[self._rows][some]
        return Snapshot(self.solver.steps, self._objective, X[some], model.E.detach(), A, P, index, self._shape)
