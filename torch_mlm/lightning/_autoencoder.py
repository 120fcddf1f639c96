"""A ready autoencoder: an encoder and a head in front of the multilinear decoder."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mlm._finders.material_search import find_endmembers
from torch_mlm._io.cubes.labelled import is_labelled
from torch_mlm._io.image import Reading
from torch_mlm._math.sample import SIZE
from torch_mlm._math.tensors import as_tensor, at_least_single
from torch_mlm._paths import is_path
from torch_mlm._snapshot import Snapshot
from torch_mlm.lightning._batches import in_strips, unpack
from torch_mlm.nn import (
    MixtureHead,
    MultilinearDecoder,
    SpectralEncoder,
    UnmixingLayer,
    reconstruction_error,
    spectral_angle,
)

from ._flavour import LightningModule

_SOFT = 0.02  # Errors count by their squares below this and by their size above, so that noisy pixels do not lead.
_STEPS_WITHOUT_END = 4000
_LOSSES: dict[str, Callable[[Tensor, Tensor, Tensor | None], Tensor]] = {
    "robust": lambda *given: (reconstruction_error(*given, reduction="none") + _SOFT**2).sqrt() - _SOFT,
    "mse": lambda *given: reconstruction_error(*given, reduction="none"),
    "angle": lambda *given: spectral_angle(*given, reduction="none"),
}


def _find_endmembers(data: Any, m: int) -> Tensor:
    """By the default solver, from a data module or from batches."""
    if hasattr(data, "_sample"):
        X = data._sample(64 * SIZE)
    else:
        parts = list[Tensor]()
        for batch in data.train_dataloader() if hasattr(data, "train_dataloader") else data:
            spectra, weights, _ = unpack(batch, None, torch.zeros((), dtype=torch.float32))
            parts.append(spectra[weights > 0].cpu())
            if sum(map(len, parts)) >= SIZE:
                break
        X = torch.cat(parts)
    used = X.any(0)
    endmembers = X.new_zeros(m, len(used))
    endmembers[:, used] = find_endmembers(X[:, used], m, getattr(data, "seed", 0))
    return endmembers


class MultilinearAutoencoder(LightningModule):
    """Learns from a cube alone to unmix others like it in one pass. `from_data` starts it from the default solver.

    Args:
        endmembers: the decoder's start, (m, bands).
        context: how many pixels to each side the encoder looks at. Above 0, train it on patches.
        features: the encoder's width.
        lr, endmember_lr: the peak learning rates. The fit alone does not fix E, so E's is small.
        guidance: the weight of the distance to `UnmixingLayer`'s answer, beside the reconstruction error.
        loss: "robust", "mse", "angle", or a function of the estimate and the spectra, for each pixel or in all.
        band_weights: (bands,), in the loss.
        n_endmembers: in place of `endmembers`, which are then found in the trainer's data module when a fit begins.

    >>> from pytorch_lightning import Trainer
    >>> from torch_mlm import make_scene
    >>> from torch_mlm.lightning import CubeDataModule
    >>> data = CubeDataModule(make_scene(3, (30, 30), bands=30).cube)
    >>> network = MultilinearAutoencoder.from_data(data, 3)
    >>> Trainer(max_epochs=2, barebones=True).fit(network, data)
    >>> network.unmix(data.cube)[0].shape
    torch.Size([30, 30, 3])
    """

    def __init__(
        self,
        endmembers: Any = None,
        context: int = 0,
        features: int = 96,
        lr: float = 1e-2,
        endmember_lr: float = 1e-6,
        guidance: float = 1.0,
        *,
        loss: str | Callable[[Tensor, Tensor], Tensor] = "robust",
        band_weights: Any = None,
        n_endmembers: int | None = None,
    ) -> None:
        super().__init__()
        if endmembers is None and not (n_endmembers and n_endmembers > 0):
            raise ValueError("Give endmembers (m, bands), or n_endmembers to find so many in the data.")
        if not callable(loss) and loss not in _LOSSES:
            raise ValueError(f"loss is {loss!r:.60}. Choose {', '.join(_LOSSES)}, or a function.")
        # Plain values keep a checkpoint loadable with weights_only=True.
        endmembers, band_weights = (
            v if v is None else as_tensor(v).detach().to(torch.get_default_dtype()).tolist()
            for v in (endmembers, band_weights)
        )
        self.save_hyperparameters(ignore=["loss"] * callable(loss), logger=False)
        self._loss, self._reading = loss, dict[str, Any]()
        self._exact, self._losses = UnmixingLayer(tol=1e-4), list[Tensor]()
        if endmembers is not None:
            self._build(torch.tensor(endmembers))

    def _build(self, start: Tensor) -> None:
        if start.dim() != 2:
            raise ValueError(f"Expected endmembers (m, bands), but got shape {tuple(start.shape)}.")
        features, given = self.hparams["features"], self.hparams["band_weights"]
        weights = None if given is None else torch.tensor(given).to(start)
        if weights is not None and (weights.shape != start.shape[1:] or not (weights >= 0).all() or not weights.any()):
            raise ValueError(f"band_weights must be {start.shape[1]} numbers of 0 or more, not all 0.")
        self.hparams["endmembers"] = start.tolist()
        self.encoder = SpectralEncoder(start.shape[1], features, self.hparams["context"])
        self.head, self.decoder = MixtureHead(features, len(start)), MultilinearDecoder(start)
        self._band_weights: Tensor | None
        self.register_buffer("_band_weights", weights, persistent=False)

    @classmethod
    def from_data(cls, data: Any, n_endmembers: int, **options: Any) -> "MultilinearAutoencoder":
        """With the endmembers that `method="auto"` finds in a data module or a `DataLoader`.

        On a `CubeDataModule`'s patches, `context` is 1 by default.
        """
        context = int(getattr(data, "patch_size", None) is not None)
        options.setdefault("context", context)
        network = cls(_find_endmembers(data, n_endmembers), **options)
        network._remember(data)
        return network

    def _remember(self, data: Any) -> None:
        """How the data module read its cubes. Its mask is of those cubes alone."""
        if hasattr(data, "_sample"):
            self._reading = {
                name: value for name, value in data.reading._asdict().items() if value is not None and name != "mask"
            }
            self._reading["stored"] = (
                any((item.encoding.gain != 1).any() for item in data._items) or "white" in self._reading
            )

    def to(self, *args: Any, **kwargs: Any) -> Any:
        """A trainer's "16-true" and "bf16-true" leave the weights in float32: in 16 bits, Adam's steps round to 0 or
        NaN."""
        if (
            self._trainer is not None
            and self._trainer.precision in ("16-true", "bf16-true")
            and self._trainer.state.status == "running"
        ):
            if kwargs.get("dtype", args[0] if args else None) in (torch.float16, torch.bfloat16):
                return self
        return super().to(*args, **kwargs)

    @property
    def endmembers(self) -> Tensor:
        return self.decoder.endmembers

    def forward(self, spectra: Tensor) -> tuple[Tensor, Tensor]:
        """Reflectance (..., bands) to abundances (..., m) and probability (...)."""
        return self.head(self.encoder(spectra))

    @torch.no_grad()
    def unmix(self, cube: Any, **reading: Any) -> tuple[Any, Any]:
        """As `forward`, for whatever the data module read, and in the same way unless `reading` says otherwise.

        An array of reflectance (..., bands) is taken as it is. Masked pixels come back as NaN.
        """
        settings, plain = self._reading | reading, not (is_path(cube) or is_labelled(cube) or reading)
        stored = settings.pop("stored", False)
        if plain and (stored or "band_axis" in settings or "offset" in settings):
            values = as_tensor(cube)
            fitting = values.shape[-1:] == self.encoder.used.shape
            plain = fitting and not (
                stored
                and values.nan_to_num(0).amax(-1).flatten().sort().values[int(0.9 * values[..., 0].numel())] > 1.5
            )
        A, P = (
            self._unmix(as_tensor(cube))
            if plain
            else in_strips(cube, Reading(**settings), self.hparams["context"], self._unmix)
        )
        if isinstance(cube, Tensor):
            return A.to(A.device if plain else cube.device), P.to(A.device if plain else cube.device)
        return at_least_single(A).cpu().numpy(), at_least_single(P).cpu().numpy()

    def _unmix(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X = X.to(self.decoder.weight)
        if X.shape[-1:] == self.encoder.used.shape:
            X = torch.where(self.encoder.used > 0, X, 0)
        size = X.abs().amax(-1, keepdim=True)
        valid = size.isfinite() & (size > 0)
        if valid.any() and size[valid].median() > 1.5:
            raise ValueError(
                f"The cube's values reach {size[valid].max():g}, not reflectance from 0 to 1. Scale it first."
            )
        A, P = self(X if valid.all() else X.where(valid, 0))
        return A.where(valid, torch.nan), P.where(valid[..., 0], torch.nan)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not hasattr(self, "decoder"):
            if data is None:
                raise ValueError("n_endmembers needs a data module. With a DataLoader, call from_data.")
            self._build(_find_endmembers(data, self.hparams["n_endmembers"]).to(torch.get_default_dtype()))
        if stage == "fit" and hasattr(data, "_sample"):
            self._remember(data)
            if not self.encoder.centre.any():
                self.encoder.calibrate(data._sample())

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.global_step == 0 and not self.encoder.centre.any():  # A loader of the user's shows no more than this.
            X, weights, bands = unpack(batch, self._band_weights, self.decoder.weight)
            if (weights > 0).sum() >= 16:
                self.encoder.calibrate(
                    X[weights > 0] * (1 if bands is None else (bands.reshape(-1, X.shape[-1]) > 0).any(0))
                )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        plain = {name: str(value) if is_path(value) else value for name, value in self._reading.items()}
        checkpoint["reading"] = {
            name: value if isinstance(value, str) else torch.as_tensor(value).tolist() for name, value in plain.items()
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._reading = checkpoint.get("reading", {}) | self._reading

    def _step(self, batch: Any) -> tuple[Tensor, int]:
        X, weights, bands = unpack(batch, self._band_weights, self.decoder.weight)
        A, P = self(X)
        estimate = self.decoder(A, P)
        loss = self._loss(estimate, X) if callable(self._loss) else _LOSSES[self._loss](estimate, X, bands)
        if self.hparams["guidance"]:
            # Similar spectra make the reconstruction error a narrow valley. The exact solve points along it.
            best_A, best_P = self._exact(X, self.endmembers.detach(), bands)
            distance = ((A - best_A).square().sum(-1) + (P - best_P).square() + _SOFT**2).sqrt() - _SOFT
            loss = loss + self.hparams["guidance"] * distance
        return (weights * loss).sum() / weights.sum().clamp(min=1e-12), len(X)

    def training_step(self, batch: Any, *_: Any) -> Tensor:
        loss, size = self._step(batch)
        self._losses.append(loss.detach())
        self.log(
            "objective",
            loss,
            on_step=False,
            on_epoch=True,
            prog_bar=True,
            logger=False,
            batch_size=size,
            sync_dist=True,
        )
        return loss

    def validation_step(self, batch: Any, *_: Any) -> None:
        loss, size = self._step(batch)
        self.log("val_loss", loss, prog_bar=True, batch_size=size, sync_dist=True)

    def test_step(self, batch: Any, *_: Any) -> None:
        loss, size = self._step(batch)
        self.log("test_loss", loss, batch_size=size, sync_dist=True)

    def on_train_epoch_start(self) -> None:
        self._losses.clear()

    def predict_step(self, batch: Any, *_: Any) -> tuple[Tensor, Tensor]:
        return self._unmix(batch[0] if isinstance(batch, list | tuple) else batch)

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
        objective, E = float(torch.stack(self._losses).mean()) if self._losses else torch.nan, self.endmembers.detach()
        if not hasattr(data, "_sample"):
            return Snapshot(E, objective=objective)
        cube, valid = data._shown()
        index = valid.flatten().nonzero().flatten()
        index = index[:: -(-len(index) // SIZE) or 1]
        X = cube.flatten(0, -2)[index].to(self.decoder.weight)
        with torch.no_grad():
            A, P = self._unmix(cube if self.hparams["context"] else X)
        A, P = (A.flatten(0, -2)[index], P.flatten()[index]) if self.hparams["context"] else (A, P)
        return Snapshot(E, A, P, X, self.decoder(A, P), objective, index=index, shape=tuple(valid.shape))
