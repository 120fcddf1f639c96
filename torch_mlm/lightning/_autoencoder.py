"""A ready autoencoder: an encoder and a head in front of the mixing model's decoder."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_mlm._common.errors import InputError
from torch_mlm._common.options import Source
from torch_mlm._common.sample import SIZE, evenly
from torch_mlm._common.tensors import as_tensor, at_least_single, scale_problem
from torch_mlm._io.reading import Reading
from torch_mlm._methods.watch import Snapshot
from torch_mlm._models import MULTILINEAR, MixingModel, Physics
from torch_mlm.lightning._batches import LOSSES, Batch, endmembers_in, soft_root, strayed, weigh_batch
from torch_mlm.lightning._cubes import Habits, cubes_of, in_strips
from torch_mlm.lightning._encoders import Calling, evaluating
from torch_mlm.nn import MixtureHead, MultilinearDecoder, SpectralEncoder, UnmixingLayer
from torch_mlm.nn._axes import Unknowns, channels_last
from torch_mlm.nn._heads import ModelHead

from ._bases import LightningModule

_GUIDE_TOL = 1e-4  # The guiding solve need only be nearer to the optimum than the network is.
_FEWEST_TO_CALIBRATE = 16  # One pixel to each of the encoder's components.
# The learning rate rises over the first twentieth of the planned steps, and then falls in a straight line.
_WARM_UP = 1 / 20
_LEAST_RATE = 0.003  # As a share of the peak.
_STEPS_WITHOUT_END = 4000  # What is planned if the trainer has no limit.
_OWN_CONTEXT = 32  # A large cube is mapped in strips. They overlap by so many rows, which few encoders see beyond.


class MultilinearAutoencoder(LightningModule):
    """Learns from a cube alone to unmix others like it in one pass. `from_data` starts it from the default solver.

    Args:
        endmembers: the decoder's start, (m, bands).
        context: how many pixels to each side the encoder looks at. Above 0, train it on patches.
        features: the encoder's width.
        lr, endmember_lr, model_lr: the peak learning rates, the last for the parameters of a mixing model of your own.
            The fit alone does not fix E, so E's is small.
        guidance: the weight of the distance to `UnmixingLayer`'s answer, beside the reconstruction error.
        loss: "robust", "mse", "angle", or a function of the estimate and the spectra, for each pixel or in all.
        band_weights: (bands,), in the loss.
        n_endmembers: in place of `endmembers`, which are then found in the trainer's data module when a fit begins.
        model: the physics, as for `unmix`. Unless that is the multilinear or linear model, a dict of its unknowns
            stands in for P, as it does for `UnmixingLayer`.
        seed: of the first weights, and of the search for endmembers. Without it, those come from torch's random state
            and from the data module's seed.
        encoder: any module that gives features for each pixel, in place of the built-in one. It may take pixels
            (n, bands), or batches of images with their bands at dim 1 or -1.
        penalty: a function that is given each batch's `Snapshot`, and whose value is added to the loss.
        straying: how far a pixel may stray smoothly from the shared spectra, in units of its error in one band.

    >>> from pytorch_lightning import Trainer
    >>> from torch_mlm import make_scene
    >>> from torch_mlm.lightning import CubeDataModule
    >>> data = CubeDataModule(make_scene(3, (30, 30), bands=30).cube)
    >>> network = MultilinearAutoencoder.from_data(data, 3)
    >>> Trainer(max_epochs=2, barebones=True).fit(network, data)
    >>> network.unmix(data.cube)[0].shape
    torch.Size([30, 30, 3])
    """

    encoder: Any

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
        model: str | MixingModel = "multilinear",
        seed: int | None = None,
        encoder: nn.Module | None = None,
        penalty: Callable[[Snapshot], Tensor] | None = None,
        straying: float = 0.0,
        model_lr: float = 1e-2,
    ) -> None:
        super().__init__()
        if endmembers is None and (n_endmembers is None or n_endmembers < 1):
            raise InputError("Give endmembers (m, bands), or n_endmembers to find so many in the data.")
        if not callable(loss) and loss not in LOSSES:
            raise InputError(f"loss is {loss!r:.60}. Choose {', '.join(LOSSES)}, or a function.")
        if not 0 <= straying < math.inf:
            raise InputError(f"straying is {straying}. It must be 0 or more: 4 suits a scene whose spectra vary.")
        if not (encoder is None or isinstance(encoder, nn.Module)) or not (penalty is None or callable(penalty)):
            raise InputError("encoder must be a torch module, and penalty one function of a Snapshot.")
        # Only plain values are saved, so that a checkpoint loads with weights_only=True.
        endmembers = _as_lists(endmembers)
        band_weights = _as_lists(band_weights)
        given = {"loss": loss, "model": model, "encoder": encoder, "penalty": penalty}
        self._objects: dict[str, Any] = {
            name: value for name, value in given.items() if not isinstance(value, str | None)
        }
        self.save_hyperparameters(ignore=list(self._objects), logger=False)
        self._loss = loss
        self._penalty = penalty
        self._calling: Calling | None = None
        self._exact = UnmixingLayer(tol=_GUIDE_TOL, model=model)
        self._habits: Habits | None = None
        self._losses: list[Tensor] = []  # Of the batches of this epoch.
        if endmembers is not None:
            self._build(torch.tensor(endmembers))

    @classmethod
    def from_data(cls, data: object, n_endmembers: int, **options: Any) -> "MultilinearAutoencoder":
        """With the endmembers that `method="auto"` finds in a data module or a `DataLoader`.

        On a `CubeDataModule`'s patches, `context` is 1 by default.
        """
        has_patches = getattr(data, "patch_size", None) is not None
        options.setdefault("context", 1 if has_patches else 0)
        start = endmembers_in(data, n_endmembers, options.get("model", "multilinear"), options.get("seed"))
        network = cls(start, **options)
        network._learn_reading(data)
        return network

    @property
    def _model(self) -> MixingModel:
        return self._exact.mixing

    @property
    def _head_model(self) -> Physics:
        """The model whose unknowns the head gives. Under the linear one it still has a P, which is held at 0."""
        return MULTILINEAR if self._exact.linear else self._exact.physics

    def _build(self, start: Tensor) -> None:
        """Make the parts, once the endmembers are known."""
        if start.dim() != 2:
            raise InputError(f"Expected endmembers (m, bands), but got shape {tuple(start.shape)}.")
        m, bands = start.shape
        features = self.hparams["features"]
        physics = self._head_model
        self.hparams["endmembers"] = start.tolist()
        seed = self.hparams["seed"]
        with torch.random.fork_rng(devices=[], enabled=seed is not None):
            if seed is not None:
                torch.default_generator.manual_seed(seed)
            if "encoder" in self._objects:
                self._calling = Calling.of(self._objects["encoder"], bands)
                features = self._calling.features
                self.register_buffer("used_bands", torch.ones(bands))
                self.encoder = self._objects["encoder"]
            else:
                self.encoder = SpectralEncoder(bands, features, self.hparams["context"])
            self.head = MixtureHead(features, m) if physics is MULTILINEAR else ModelHead(features, m, physics)
        self.decoder = MultilinearDecoder(start, model=self._model)
        self._band_weights: Tensor | None
        weights = _checked_band_weights(self.hparams["band_weights"], start)
        self.register_buffer("_band_weights", weights, persistent=False)

    def _learn_reading(self, data: object) -> None:
        cubes = cubes_of(data)
        if cubes is not None:
            self._habits = Habits.of(cubes)

    # Applying the network.

    @property
    def endmembers(self) -> Tensor:
        return self.decoder.endmembers

    def forward(self, spectra: Tensor) -> tuple[Tensor, Any]:
        """Reflectance (..., bands) to abundances (..., m) and probability (...)."""
        if self._calling is None:
            features = self.encoder(spectra)
        else:
            features = self._calling.encode(self.encoder, self._in_used_bands(spectra))
        A, unknowns = self.head(features)
        return A, torch.zeros_like(unknowns) if self._exact.linear else unknowns

    @torch.no_grad()
    def unmix(self, cube: Source, **reading: Any) -> tuple[Any, Any]:
        """As `forward`, for whatever the data module read, and in the same way unless `reading` says otherwise.

        An array of reflectance (..., bands) is taken as it is. Masked pixels come back as NaN.
        """
        habits = self._habits or Habits()
        if not reading and not habits.apply_to(cube, len(self._used)):
            z = self._predict(as_tensor(cube))
        else:
            z = in_strips(cube, Reading(**habits.settings | reading), self._context, self._predict)
            z = z.to(cube.device if isinstance(cube, Tensor) else "cpu")
        if isinstance(cube, Tensor):
            return self._split(z)
        A, unknowns = self._split(at_least_single(z).cpu())
        if isinstance(unknowns, dict):
            return A.numpy(), {name: values.numpy() for name, values in unknowns.items()}
        return A.numpy(), unknowns.numpy()

    def predict_step(self, batch: Any, *_: object) -> tuple[Tensor, Any]:
        return self._split(self._predict(batch[0] if isinstance(batch, list | tuple) else batch))

    def _predict(self, X: Tensor) -> Tensor:
        """The z of `_join`, with NaN for pixels that are black or have a NaN in a used band."""
        X = self._in_used_bands(X.to(self.decoder.weight))
        problem = scale_problem(X)
        if problem:
            raise InputError(problem)
        peaks = X.abs().amax(-1, keepdim=True)
        valid = peaks.isfinite() & (peaks > 0)
        with evaluating(self.encoder):
            z = self._join(*self(X if valid.all() else X.where(valid, 0)))
        return z.where(valid, torch.nan)

    @property
    def _used(self) -> Tensor:
        """(bands,): 1 for a band that the training cubes had, and otherwise 0."""
        return self.encoder.used if self._calling is None else self.get_buffer("used_bands")

    def _in_used_bands(self, spectra: Tensor) -> Tensor:
        return torch.where(self._used > 0, channels_last(spectra, -1, "spectra", len(self._used)), 0)

    @property
    def _context(self) -> int:
        return self.hparams["context"] if self._calling is None else max(self.hparams["context"], _OWN_CONTEXT)

    def _join(self, A: Tensor, unknowns: Any) -> Tensor:
        """Both outputs of `forward` in one tensor z (..., k)."""
        return self._head_model.join(A, unknowns if isinstance(unknowns, dict) else {"probability": unknowns})

    def _split(self, z: Tensor) -> tuple[Tensor, Any]:
        """The inverse of `_join`."""
        m = len(self.decoder.weight)
        unknowns = {name: values.contiguous() for name, values in self._head_model.split(z, m).items()}
        return z[..., :m].contiguous(), unknowns if isinstance(self.head, ModelHead) else unknowns["probability"]

    # Training it.

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not hasattr(self, "decoder"):
            if data is None:
                raise InputError("n_endmembers needs a data module. With a DataLoader, call from_data.")
            start = endmembers_in(data, self.hparams["n_endmembers"], self._model, self.hparams["seed"])
            self._build(start.to(torch.get_default_dtype()))
        cubes = cubes_of(data)
        if stage == "fit" and cubes is not None:
            self._learn_reading(data)
            self._calibrate(cubes.sample())

    def _calibrate(self, pixels: Tensor) -> None:
        if self._calling is not None:
            self._used.copy_(channels_last(pixels, -1, "spectra", len(self._used)).any(0))
        if isinstance(self.encoder, SpectralEncoder) and not self.encoder.centre.any():
            self.encoder.calibrate(pixels)

    def configure_optimizers(self) -> Any:
        parts = [part for part in (self.encoder, self.head, self._penalty) if isinstance(part, nn.Module)]
        groups = [
            {"params": list(nn.ModuleList(parts).parameters()), "lr": self.hparams["lr"]},
            {"params": [self.decoder.weight], "lr": self.hparams["endmember_lr"]},
        ]
        if of_model := list(self._model.parameters()):
            groups.append({"params": of_model, "lr": self.hparams["model_lr"]})
        optimizer = torch.optim.Adam(groups)
        planned = self.trainer.estimated_stepping_batches
        steps = planned if 0 < planned < math.inf else _STEPS_WITHOUT_END

        def share_of_peak(step: int) -> float:
            progress = step / steps
            return max(min(progress / _WARM_UP, 1 - progress), _LEAST_RATE)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share_of_peak)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        self._losses.clear()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """A user's own loader shows no more than its first batch to calibrate the encoder on."""
        if self.global_step > 0 or cubes_of(self.trainer.datamodule):  # type: ignore[attr-defined]
            return
        first = self._unpack(batch)
        X = first.usable
        if first.band_weights is not None:
            X = X * (first.band_weights.reshape(-1, X.shape[-1]) > 0).any(0)
        if len(X) >= _FEWEST_TO_CALIBRATE:
            self._calibrate(X)

    def training_step(self, batch: Any, *_: object) -> Tensor:
        loss = self._logged_loss("objective", batch, prog_bar=True, logger=False)
        self._losses.append(loss.detach())
        return loss

    def validation_step(self, batch: Any, *_: object) -> None:
        self._logged_loss("val_loss", batch, prog_bar=True)

    def test_step(self, batch: Any, *_: object) -> None:
        self._logged_loss("test_loss", batch)

    def _unpack(self, batch: Any) -> Batch:
        return weigh_batch(batch, self._band_weights, self.decoder.weight.dtype)

    def _logged_loss(self, name: str, batch: Any, **logging: Any) -> Tensor:
        weighed = self._unpack(batch)
        if not self._used.all():  # The zeros of an unused band are no measurements.
            given = weighed.band_weights
            used = self._used.view(*[1] * weighed.pixel_weights.dim(), -1)
            weighed = weighed._replace(band_weights=used if given is None else used * given)
        X, pixel_weights, band_weights = weighed
        A, unknowns = self(X)
        estimate = self.decoder(A, unknowns)
        best = None
        if straying := self.hparams["straying"]:
            moves, best = strayed(self._exact.physics, straying, weighed, self.endmembers, estimate, _GUIDE_TOL)
            estimate = estimate + moves
        losses = self._loss(estimate, X) if callable(self._loss) else LOSSES[self._loss](estimate, X, band_weights)
        if self.hparams["guidance"]:
            # Similar spectra make the reconstruction error a narrow valley. The exact solve points along it.
            z = self._join(A, unknowns)
            if best is None:
                with torch.no_grad():
                    best = self._join(*self._exact(X, self.endmembers, band_weights))
            squared_distances = (z - pad(best, (0, z.shape[-1] - best.shape[-1]))).square().sum(-1)
            losses = losses + self.hparams["guidance"] * soft_root(squared_distances)
        loss = (pixel_weights * losses).sum() / pixel_weights.sum().clamp(min=1e-12)
        if self._penalty is not None:
            loss = loss + self._penalty(Snapshot(self.endmembers, A, _probability_in(unknowns), X, estimate)).mean()
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(X), sync_dist=True, **logging)
        return loss

    def to(self, *args: Any, **kwargs: Any) -> Any:
        """As torch's, but a trainer's "16-true" or "bf16-true" leaves the weights in float32.

        In 16 bits, Adam's steps would round to 0 or NaN.
        """
        target = kwargs.get("dtype", args[0] if args else None)
        trainer = self._trainer
        is_running = trainer is not None and trainer.state.status == "running"
        if target in (torch.float16, torch.bfloat16) and is_running and self.trainer.precision.endswith("16-true"):
            return self
        return super().to(*args, **kwargs)

    # Saving and watching it.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["reading"] = (self._habits or Habits()).content()
        checkpoint["model"] = self._model.name
        checkpoint["encoder"] = self._encoder_name

    @property
    def _encoder_name(self) -> str | None:
        """That of the user's own."""
        return type(self._objects["encoder"]).__name__ if "encoder" in self._objects else None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trained_with = checkpoint.get("model", MULTILINEAR.name)
        if trained_with != self._model.name:
            raise InputError(
                f"The checkpoint was trained with the model {trained_with}, and this network has {self._model.name}. "
                "Pass the first as model=."
            )
        if checkpoint.get("encoder") and not self._encoder_name:
            raise InputError(f"The checkpoint was trained with a {checkpoint['encoder']}. Pass one again as encoder=.")
        if list(self._model.parameters()) and "optimizer_states" in checkpoint:
            _split_last_group(checkpoint, self.hparams["model_lr"])
        own = self._habits.content() if self._habits else {}
        self._habits = Habits.from_content(checkpoint.get("reading", {}) | own)

    def _as_in(self, checkpoint: dict[str, Any]) -> "MultilinearAutoencoder":
        """The checkpoint's network, with this one's encoder and whatever else is code."""
        saved = {name: value for name, value in checkpoint["hyper_parameters"].items() if not name.startswith("_")}
        network = type(self)(**saved | self._objects)
        network.on_load_checkpoint(checkpoint)
        network.load_state_dict(checkpoint["state_dict"])
        return network

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that an older release pickled lacks what has been added since."""
        if "_reading" in state:
            state |= {"_habits": Habits.from_content(state.pop("_reading")), "_objects": {}}
            state |= {"_penalty": None, "_calling": None}
            state["_hparams"].update(straying=0.0, model_lr=state["_hparams"]["endmember_lr"])
        super().__setstate__(state)

    @torch.no_grad()
    def snapshot(self) -> Snapshot:
        """For the callbacks. With a `CubeDataModule`, it has up to 16,384 pixels of the first cube."""
        E = self.endmembers.detach()
        objective = float(torch.stack(self._losses).mean()) if self._losses else torch.nan
        cubes = cubes_of(self.trainer.datamodule)  # type: ignore[attr-defined]
        if cubes is None:
            return Snapshot(E, objective=objective)
        strips = list(cubes.shown())
        parts = []
        for first_pixel, (image, valid) in strips:
            index = valid.flatten().nonzero().flatten()
            index = index[evenly(len(index), SIZE // len(strips))]
            X = image.flatten(0, -2)[index].to(self.decoder.weight)
            z = self._predict(image).flatten(0, -2)[index] if self._context else self._predict(X)
            parts.append((first_pixel + index, X, z))
        index, X, z = map(torch.cat, zip(*parts, strict=True))
        A, unknowns = self._split(z)
        return Snapshot(
            endmembers=E,
            abundances=A,
            probability=_probability_in(unknowns),
            pixels=X,
            reconstruction=self.decoder(A, unknowns),
            objective=objective,
            index=index,
            shape=cubes.items[0].shape[:-1],
        )


def _probability_in(unknowns: Unknowns) -> Tensor | None:
    return unknowns.get("probability") if isinstance(unknowns, dict) else unknowns


def _split_last_group(checkpoint: dict[str, Any], lr: float) -> None:
    """In an older release's checkpoint, the mixing model's parameters follow the endmembers in their group."""
    for optimizer, schedule in zip(checkpoint["optimizer_states"], checkpoint["lr_schedulers"], strict=True):
        if len(groups := optimizer["param_groups"]) == 2:
            last = groups[1]
            groups.append(last | {"params": last["params"][1:], "lr": _LEAST_RATE * lr, "initial_lr": lr})
            last["params"] = last["params"][:1]
            schedule["base_lrs"].append(lr)
            schedule["lr_lambdas"].append(None)


def _as_lists(values: object) -> list[Any] | None:
    return None if values is None else as_tensor(values).detach().to(torch.get_default_dtype()).tolist()


def _checked_band_weights(given: list[float] | None, E: Tensor) -> Tensor | None:
    if given is None:
        return None
    weights = torch.tensor(given).to(E)
    if weights.shape != E.shape[1:] or not (weights >= 0).all() or not weights.any():
        raise InputError(f"band_weights must be {E.shape[1]} numbers of 0 or more, not all 0.")
    return weights
