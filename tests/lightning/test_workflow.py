"""Training as people set it up, under both Lightning packages."""

import importlib
import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import rasterio
import torch
from processes import launch, train_with_ddp
from support import GRID, ROOT, assert_feasible, logged, write_envi, write_tiff
from torch.utils.data import DataLoader, TensorDataset

from torch_mlm import MultilinearMixture
from torch_mlm.lightning import CubeDataModule, LogPictures, LogScores, MultilinearAutoencoder, UnmixingModule
from torch_mlm.nn import MultilinearDecoder

QUIET = {"enable_progress_bar": False, "enable_model_summary": False}


def error(network, scene, cube=None):
    return np.nanmean(abs(network.unmix(scene.cube if cube is None else cube)[0] - scene.abundances))


@pytest.mark.parametrize(
    ("package", "ours"), [("pytorch_lightning", "lightning"), ("lightning.pytorch", "lightning.pytorch")]
)
def test_the_usual_callbacks_under_either_package(scene, package, ours):
    L, ours = importlib.import_module(package), importlib.import_module(f"torch_mlm.{ours}")
    data, network = ours.CubeDataModule(scene.cube, batch_size=64), ours.MultilinearAutoencoder(scene.endmembers)
    best = L.callbacks.ModelCheckpoint(monitor="val_loss")
    watchers = [
        L.callbacks.EarlyStopping("val_loss", min_delta=10, patience=2),
        L.callbacks.LearningRateMonitor(),
        ours.LogScores(scene),
    ]
    trainer = L.Trainer(max_epochs=9, callbacks=[best, *watchers], logger=L.loggers.TensorBoardLogger("runs"), **QUIET)
    trainer.fit(network, data)
    assert trainer.current_epoch == 3 and len(logged("runs").Scalars("nmse_abundances")) == 3
    assert trainer.test(network, data, verbose=False)[0]["test_loss"] == pytest.approx(
        float(best.best_model_score), rel=0.5
    )
    assert ours.MultilinearAutoencoder.load_from_checkpoint(best.best_model_path).endmembers.shape == (3, 40)
    module = ours.UnmixingModule(MultilinearMixture(scene.endmembers, scene.abundances), scene.cube)
    L.Trainer(max_epochs=2, callbacks=[L.callbacks.LearningRateMonitor("epoch")], **QUIET).fit(module)
    assert module.solver.steps == 2


@pytest.mark.parametrize(("patch_size", "memory"), [(None, "1GB"), (4, "1GB"), (None, "90kB"), (3, "100kB")])
def test_batches_cover_several_cubes_and_keep_the_held_out_apart(patch_size, memory):
    cubes = [torch.rand(20, 12, 30), write_envi("c", np.random.default_rng(0).random((15, 17, 30)))]
    data = CubeDataModule(cubes, patch_size, 8, memory=memory)

    def seen(loader, epochs=1):
        return {tuple(x[:2].tolist()) for _ in range(epochs) for X, W in loader for x in X[W > 0]}

    trained, validated, tested = (
        seen(data.train_dataloader(), 12),
        seen(data.val_dataloader()),
        seen(data.test_dataloader()),
    )
    assert (
        400 < len(trained) < 470 and validated and tested and not (trained & (validated | tested) or validated & tested)
    )
    held = data._turn.pool.pixels.values.nbytes + data.cubes.fixed.pixels.values.nbytes
    assert held < (2e5 if memory == "1GB" else 50_000)


@pytest.mark.parametrize(("patch_size", "steps"), [(None, 6), (4, 6), (None, 4)])
def test_a_resumed_fit_equals_an_unbroken_one(scene, patch_size, steps):
    def fit(**options):
        torch.manual_seed(len(options))
        network = MultilinearAutoencoder(scene.endmembers, context=int(bool(patch_size)))
        saver = pl.callbacks.ModelCheckpoint(
            "saved", "{step}", save_top_k=-1, **{"every_n_train_steps": 4} if steps == 4 else {}
        )
        pl.Trainer(max_epochs=4, callbacks=[saver], logger=False, **QUIET).fit(
            network, CubeDataModule(scene.cube, patch_size), **options
        )
        return network.unmix(scene.cube)[0]

    np.testing.assert_array_equal(fit(), fit(ckpt_path=f"saved/step={steps}.ckpt"))


def test_ranks_train_on_different_patches_and_end_alike(scene):
    codes, errors = launch(train_with_ddp, *[(scene.cube, scene.endmembers)] * 2)
    assert codes == [0, 0], errors
    (first, weights), (second, others) = (torch.load(f"rank{rank}.pt") for rank in range(2))
    assert not torch.equal(first, second) and torch.equal(weights, others)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "bf16-mixed"])
def test_half_precision_learns(scene, precision):
    network = MultilinearAutoencoder(scene.endmembers)
    pl.Trainer(max_epochs=12, precision=precision, barebones=True).fit(
        network, CubeDataModule(scene.cube, batch_size=64)
    )
    assert error(network, scene) < 0.03 and error(network.to(torch.bfloat16), scene) < 0.04


@pytest.mark.parametrize("loss", ["mse", "angle", torch.nn.functional.l1_loss])
def test_a_users_loader_with_a_ruined_band_of_no_weight(scene, loss):
    X, weights = torch.tensor(scene.cube).flatten(0, 1), np.r_[0, np.ones(39)]
    X[:, 0] = torch.nan if isinstance(loss, str) else X[:, 0]
    network = MultilinearAutoencoder(scene.endmembers, loss=loss, band_weights=weights)
    pl.Trainer(max_epochs=12, barebones=True).fit(
        network, DataLoader(X if loss == "mse" else TensorDataset(X), 64, shuffle=True)
    )
    assert error(network, scene) < 0.03


def test_the_network_reads_what_its_data_module_read(scene):
    stored = scene.cube.transpose(2, 0, 1) * 5000
    np.save("c.npy", stored)
    data, trainer = CubeDataModule("c.npy", 4, scale=5000, band_axis=0), pl.Trainer(max_epochs=1, barebones=True)
    trainer.fit(MultilinearAutoencoder.from_data(data, 3), data)
    trainer.save_checkpoint("n.ckpt")
    network = MultilinearAutoencoder.load_from_checkpoint("n.ckpt", weights_only=True)
    for source in ("c.npy", stored):
        np.testing.assert_allclose(network.unmix(source)[0], network.unmix(scene.cube)[0], atol=1e-5)


def test_the_callbacks_watch_a_users_own_module(scene):
    class Own(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.decoder = MultilinearDecoder(scene.endmembers[::-1] + 0.05)

        def training_step(self, batch):
            return self.decoder.endmembers.sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    callbacks = [LogScores(scene), LogPictures(scene)]
    pl.Trainer(max_epochs=3, callbacks=callbacks, logger=pl.loggers.TensorBoardLogger("runs"), **QUIET).fit(
        Own(), DataLoader([0])
    )
    angles = [event.value for event in logged("runs").Scalars("sam")]
    assert angles[2] < 0.7 * angles[0] and logged("runs").Images("spectra")


def test_adam_in_the_unmixing_module(scene):
    model = MultilinearMixture(scene.endmembers, np.full((24, 31, 3), 1 / 3))
    model.E.requires_grad_(False)
    pl.Trainer(max_epochs=150, barebones=True).fit(UnmixingModule(model, scene.cube, torch.optim.Adam, lr=0.02))
    assert_feasible(model.E, model.A, model.P)
    assert (model() - torch.tensor(scene.cube)).square().mean().sqrt() < 0.02


def test_lightnings_command_line_trains_from_the_config_and_writes_maps(scene, monkeypatch):
    def command(line):
        monkeypatch.setattr(sys, "argv", ["lightning", *line.split()])
        runpy.run_module("torch_mlm.lightning", run_name="__main__")

    write_tiff("c.tif", scene.cube)
    monkeypatch.setattr(os, "environ", dict(os.environ))  # Lightning leaves its seed there.
    config = f"--config {ROOT}/configs/autoencoder.yaml --data.cube c.tif"
    command(f"fit {config} --data.batch_size 128 --trainer.max_epochs 20 --trainer.enable_progress_bar false")
    checkpoint = next(Path().rglob("*.ckpt"))
    A, _ = MultilinearAutoencoder.load_from_checkpoint(checkpoint).unmix("c.tif")
    assert abs(np.sort(A) - np.sort(scene.abundances)).mean() < 0.03

    command(f"predict --ckpt_path {checkpoint} --data.cube c.tif")
    with rasterio.open("maps/abundances.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:32633", GRID)
        np.testing.assert_array_equal(file.read(), A.transpose(2, 0, 1))
    assert np.load("maps/probability.npy").shape == (24, 31)
    for line, message in [(f"--ckpt_path {checkpoint}", "maps"), ("--out other", "--ckpt_path")]:
        with pytest.raises(SystemExit, match=message):
            command(f"predict {config} {line}")


def test_a_dark_tile_is_read_on_the_scale_of_the_others(scene):
    stored = (10_000 * scene.cube).astype("i2")
    bright, dark = CubeDataModule([stored, stored // 100]).predict_dataloader()
    assert (dark.mean() / bright.mean()).item() == pytest.approx(0.01, rel=0.05)
