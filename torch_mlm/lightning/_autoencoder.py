"""A ready autoencoder: an encoder and a head in front of the multilinear decoder."""

from typing import Any

import torch
from torch import Tensor

from torch_mlm._finders.material_search import MaterialSearch
from torch_mlm._math.sample import SIZE
from torch_mlm._math.tensors import as_tensor
from torch_mlm._model import MultilinearMixture
from torch_mlm.lightning._snapshot import Snapshot
from torch_mlm.nn import MixtureHead, MultilinearDecoder, SpectralEncoder, UnmixingLayer, reconstruction_error

from ._data import CubeDataModule
from ._flavour import LightningModule

_SOFT = 0.02  # Errors count by their squares below this and by their size above, so that noisy pixels do not lead.
_STEPS_WITHOUT_END = 4000


class MultilinearAutoencoder(LightningModule):
    """Learns from a cube alone to unmix others like it in one pass. `from_data` starts it from the default solver.

    Args:
        endmembers: the decoder's start, (m, bands).
        context: how many pixels to each side the encoder looks at. Above 0, train it on patches.
        features: the encoder's width.
        lr, endmember_lr: the peak learning rates. The fit alone does not fix E, so E's is small.
        guidance: the weight of the distance to `UnmixingLayer`'s answer, beside the reconstruction error.

    >>> from pytorch_lightning import Trainer
    >>> from torch_mlm import make_scene
    >>> data = CubeDataModule(make_scene(3, (30, 30), bands=30).cube)
    >>> network = MultilinearAutoencoder.from_data(data, 3)
    >>> Trainer(max_epochs=2, barebones=True).fit(network, data)
    >>> network.unmix(data.cube)[0].shape
    torch.Size([30, 30, 3])
    """

    def __init__(
        self,
        endmembers: Any,
        context: int = 0,
        features: int = 96,
        lr: float = 1e-2,
        endmember_lr: float = 1e-6,
        guidance: float = 1.0,
    ) -> None:
        super().__init__()
        start = as_tensor(endmembers).detach().to(torch.get_default_dtype())
        if start.dim() != 2:
            raise ValueError(f"Expected endmembers (m, bands), but got shape {tuple(start.shape)}.")
        endmembers = start.tolist()  # Plain numbers keep a checkpoint loadable with weights_only=True.
        self.save_hyperparameters(logger=False)
        self.encoder = SpectralEncoder(start.shape[1], features, context)
        self.head, self.decoder = MixtureHead(features, len(start)), MultilinearDecoder(start)
        self._exact, self._losses = UnmixingLayer(tol=1e-4), list[Tensor]()

    @classmethod
    def from_data(cls, data: CubeDataModule, n_endmembers: int, **options: Any) -> "MultilinearAutoencoder":
        """With the endmembers that `method="auto"` finds in the data. On patches, `context` is 1 by default."""
        used = data.cube.flatten(0, -2).any(0)
        X = data.cube[data.valid][:, used]
        model = MultilinearMixture(X.new_zeros(n_endmembers, X.shape[1]), X.new_zeros(len(X), n_endmembers))
        model.A.requires_grad_(False)
        search = MaterialSearch(model, X, seed=data.seed)
        while not search.status():
            search.step()
        endmembers = X.new_zeros(n_endmembers, len(used))
        endmembers[:, used] = model.E.detach()
        return cls(endmembers, **{"context": int(data.patch_size is not None)} | options)

    @property
    def endmembers(self) -> Tensor:
        return self.decoder.endmembers

    def forward(self, spectra: Tensor) -> tuple[Tensor, Tensor]:
        """Reflectance (..., bands) to abundances (..., m) and probability (...)."""
        return self.head(self.encoder(spectra))

    @torch.no_grad()
    def unmix(self, cube: Any) -> tuple[Any, Any]:
        """As `forward`, for an array or a tensor of any dtype. Pixels that hold NaN or only zeros come back as NaN."""
        X = as_tensor(cube).to(self.decoder.weight)
        if X.shape[-1:] == self.encoder.used.shape:
            X = torch.where(self.encoder.used > 0, X, 0)
        size = X.abs().amax(-1, keepdim=True)
        valid = size.isfinite() & (size > 0)
        if valid.any() and size[valid].median() > 1.5:
            raise ValueError(
                f"The cube's values reach {size[valid].max():g}, not reflectance from 0 to 1. Scale it first."
            )
        A, P = self(X if valid.all() else X.where(valid, 0))
        A, P = A.where(valid, torch.nan), P.where(valid[..., 0], torch.nan)
        return (A, P) if isinstance(cube, Tensor) else (A.cpu().numpy(), P.cpu().numpy())

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage == "fit" and isinstance(data, CubeDataModule) and not self.encoder.centre.any():
            pixels = data.cube[data.valid]
            self.encoder.calibrate(pixels[:: len(pixels) // SIZE + 1])

    def training_step(self, batch: tuple[Tensor, Tensor], *_: Any) -> Tensor:
        X, weights = batch
        A, P = self(X)
        loss = (reconstruction_error(self.decoder(A, P), X, reduction="none") + _SOFT**2).sqrt() - _SOFT
        if self.hparams["guidance"]:
            # Similar spectra make the reconstruction error a narrow valley. The exact solve points along it.
            best_A, best_P = self._exact(X, self.endmembers.detach())
            distance = ((A - best_A).square().sum(-1) + (P - best_P).square() + _SOFT**2).sqrt() - _SOFT
            loss = loss + self.hparams["guidance"] * distance
        loss = (weights * loss).mean()
        self._losses.append(loss.detach())
        self.log("objective", loss, on_step=False, on_epoch=True, prog_bar=True, logger=False, batch_size=len(X))
        return loss

    def on_train_epoch_start(self) -> None:
        self._losses.clear()

    def predict_step(self, batch: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        return self.unmix(batch)

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": [*self.encoder.parameters(), *self.head.parameters()], "lr": self.hparams["lr"]},
            {"params": self.decoder.parameters(), "lr": self.hparams["endmember_lr"]},
        ]
        optimizer, planned = torch.optim.Adam(groups), self.trainer.estimated_stepping_batches
        steps = planned if 0 < planned < float("inf") else _STEPS_WITHOUT_END
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda i: max(min(20 * i / steps, 1 - i / steps), 0.003)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def snapshot(self) -> Snapshot:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, CubeDataModule):
            raise TypeError("The callbacks score the network on a cube. Fit it with a CubeDataModule.")
        index = data.valid.flatten().nonzero().flatten()
        index = index[:: -(-len(index) // SIZE)]
        X = data.cube.flatten(0, -2)[index].to(self.decoder.weight)
        A, P = self.unmix(data.cube if self.hparams["context"] else X)
        A, P = (A.flatten(0, -2)[index], P.flatten()[index]) if self.hparams["context"] else (A, P)
        objective = float(torch.stack(self._losses).mean()) if self._losses else torch.nan
        E, shape = self.endmembers.detach(), tuple(data.valid.shape)
        return Snapshot(E, A, P, X, self.decoder(A, P), objective, index=index, shape=shape)
