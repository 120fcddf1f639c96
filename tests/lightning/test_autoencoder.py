from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from support import logged, write_envi
from torch import nn

from torch_mlm import MixingModel, Unknown, make_scene, score, unmix
from torch_mlm.lightning import CubeDataModule, LogPictures, LogScores, MultilinearAutoencoder, _batches


def test_fresh_pixels_are_within_3_db_of_the_exact_solve():
    scene = make_scene(4)
    data, fresh = CubeDataModule(scene.cube), make_scene(endmembers=scene.endmembers, seed=1)
    network = MultilinearAutoencoder.from_data(data, 4)
    Trainer(max_epochs=12, barebones=True).fit(network, data)
    found = SimpleNamespace(endmembers=network.endmembers, abundances=network.unmix(fresh.cube)[0])
    exact = unmix(fresh.cube, endmembers=scene.endmembers)
    assert score(found, fresh)["nmse_abundances"] < score(exact, fresh)["nmse_abundances"] + 3


@pytest.mark.parametrize("patch_size", [None, 4])
def test_it_trains_on_a_file_with_holes_logs_and_reloads(scene, patch_size):
    scene.cube[3, 4], scene.cube[..., 9] = np.nan, np.nan
    data = CubeDataModule(write_envi("cube", scene.cube * 5000), patch_size, scale=5000)
    network, callbacks = (
        MultilinearAutoencoder.from_data(data, 3),
        [LogScores(scene), LogPictures(scene)][: 1 + bool(patch_size)],
    )
    trainer = Trainer(max_epochs=8, logger=TensorBoardLogger("runs"), callbacks=callbacks, enable_progress_bar=False)
    trainer.fit(network, data)
    errors = [event.value for event in logged("runs").Scalars("nmse_abundances")]
    assert len(errors) == 8 and errors[-1] < -19
    assert errors[-1] < errors[1] - 3  # The first epoch swings by 4 dB with the order of the endmembers.
    loaded = MultilinearAutoencoder.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, weights_only=True)
    A, P = loaded.unmix(scene.cube)
    assert np.argwhere(np.isnan(P)).tolist() == [[3, 4]]
    torch.testing.assert_close(torch.from_numpy(A), trainer.predict(network, data)[0][0], equal_nan=True)
    assert loaded.to("meta")(data.cube.to("meta"))[0].is_meta


class Haze(MixingModel):
    unknowns = {"haze": Unknown(0.0, np.inf, 0.0, typical=(0.0, 0.2))}

    def forward(self, E, A, haze):
        return A @ E + haze.unsqueeze(-1)


@pytest.mark.parametrize("model", ["linear", "scaled", Haze])
def test_it_learns_under_another_model_and_reloads(model):
    scene = make_scene(3, (24, 31), bands=30, model=model)
    network = MultilinearAutoencoder(scene.endmembers, model=model, seed=0)
    trainer = Trainer(max_epochs=12, barebones=True)
    trainer.fit(network, CubeDataModule(scene.cube, batch_size=64))
    trainer.save_checkpoint("network.ckpt")
    if model is Haze:
        with pytest.raises(ValueError, match="trained with the model Haze"):
            MultilinearAutoencoder.load_from_checkpoint("network.ckpt", weights_only=True)
    given = {"model": Haze} if model is Haze else {}
    A, unknowns = MultilinearAutoencoder.load_from_checkpoint("network.ckpt", weights_only=True, **given).unmix(
        scene.cube
    )
    assert abs(A - scene.abundances).mean() < 0.03
    if model == "linear":
        assert not unknowns.any()
    else:
        (name,) = scene.parameters
        assert abs(unknowns[name] - scene.parameters[name]).mean() < 0.03


def test_a_seed_fixes_the_start_and_leaves_the_random_state_alone(scene):
    def weights(**settings):
        network = MultilinearAutoencoder(scene.endmembers, **settings)
        return torch.cat([parameter.flatten() for parameter in network.parameters()])

    state = torch.get_rng_state()
    assert torch.equal(weights(seed=1), weights(seed=1, model="linear"))
    assert not torch.equal(weights(seed=1), weights(seed=2))
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(weights(), weights())


def test_the_search_for_endmembers_gets_the_model_and_the_seed(scene, monkeypatch):
    asked = []
    monkeypatch.setattr(_batches, "find_endmembers", lambda X, m, *rest: asked.append(rest) or X[:m])
    data = CubeDataModule(scene.cube, seed=3)
    MultilinearAutoencoder.from_data(data, 3)
    MultilinearAutoencoder.from_data(data, 3, model="linear", seed=5)
    assert asked == [(3, "multilinear"), (5, "linear")]


def test_labels_and_unscaled_cubes_are_refused(scene):
    network, X = MultilinearAutoencoder(scene.endmembers), torch.tensor(scene.cube[0])
    with pytest.raises(ValueError, match="If these are labels"):
        network.training_step([X, torch.arange(31)])
    with pytest.raises(ValueError, match="not reflectance"):
        network.unmix(10_000 * X)


ENCODERS = {
    "pixels": lambda: nn.Sequential(nn.Linear(40, 32), nn.BatchNorm1d(32), nn.GELU(), nn.Dropout(0.01)),
    "any shape": lambda: nn.Sequential(nn.LayerNorm(40), nn.Linear(40, 24), nn.GELU()),
    "channels first": lambda: nn.Sequential(nn.Conv2d(40, 32, 3, padding=1), nn.BatchNorm2d(32), nn.GELU()),
}


@pytest.mark.parametrize("kind", ENCODERS)
def test_an_encoder_of_ones_own_learns_and_reloads(kind):
    scene, encoder = make_scene(3, (24, 32), bands=40, max_probability=0.5, layout="smooth"), ENCODERS[kind]()
    network, trainer = MultilinearAutoencoder(scene.endmembers, encoder=encoder), Trainer(max_epochs=8, barebones=True)
    scene.cube[..., 9] = np.nan  # The given spectra have this band, and the cube lacks it.
    trainer.fit(network, CubeDataModule(scene.cube, 4, 8))
    A, _ = network.unmix(scene.cube)
    assert network.encoder is encoder and encoder.training and abs(A - scene.abundances).mean() < 0.07
    trainer.save_checkpoint("network.ckpt")
    with pytest.raises(ValueError, match="Pass one again as encoder="):
        MultilinearAutoencoder.load_from_checkpoint("network.ckpt", weights_only=True)
    loaded = MultilinearAutoencoder.load_from_checkpoint("network.ckpt", weights_only=True, encoder=ENCODERS[kind]())
    np.testing.assert_array_equal(loaded.unmix(scene.cube)[0], A)


def test_a_penalty_steers_the_fit(scene):
    network = MultilinearAutoencoder(scene.endmembers, penalty=lambda now: 10 * now.abundances[..., 0].mean())
    Trainer(max_epochs=4, barebones=True).fit(network, CubeDataModule(scene.cube))
    assert network.unmix(scene.cube)[0][..., 0].mean() < 0.05


@pytest.mark.parametrize("model", ["multilinear", "linear"])
def test_straying_absorbs_a_tilt_of_each_pixel(model):
    scene = make_scene(3, (500,), bands=40, max_probability=0.5, model=model)
    cube = scene.cube * (1 + np.outer(np.random.default_rng(0).normal(0, 0.1, 500), np.cos(np.linspace(0, np.pi, 40))))

    def error(straying):
        network = MultilinearAutoencoder(scene.endmembers, model=model, straying=straying, seed=0)
        Trainer(max_epochs=12, barebones=True, limit_val_batches=0).fit(network, CubeDataModule(cube, batch_size=100))
        return abs(network.unmix(cube)[0] - scene.abundances).mean()

    assert error(4) < 0.6 * error(0)


class Offset(MixingModel):
    def __init__(self):
        self.offset = nn.Parameter(torch.zeros(40))

    def forward(self, E, A):
        return A @ E + self.offset


def test_a_models_parameters_are_learned_also_after_a_checkpoint_of_two_groups(scene):
    data = CubeDataModule(scene.abundances[:8] @ scene.endmembers + 0.05)
    trainer = Trainer(max_epochs=1, barebones=True)
    trainer.fit(MultilinearAutoencoder(scene.endmembers, model=Offset()), data)
    trainer.save_checkpoint("old.ckpt")
    old = torch.load("old.ckpt")
    groups, (schedule,) = old["optimizer_states"][0]["param_groups"], old["lr_schedulers"]
    groups[1]["params"] += groups.pop()["params"]
    del schedule["base_lrs"][2], schedule["lr_lambdas"][2]
    torch.save(old, "old.ckpt")
    network = MultilinearAutoencoder(scene.endmembers, model=Offset())
    Trainer(max_epochs=40, barebones=True, limit_val_batches=0).fit(network, data, ckpt_path="old.ckpt")
    assert network.decoder.mixing.offset.mean().item() == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda E: MultilinearAutoencoder(), "Give endmembers"),
        (lambda E: MultilinearAutoencoder(E[0]), r"\(m, bands\)"),
        (lambda E: MultilinearAutoencoder(E, loss="l7"), "Choose robust"),
        (lambda E: MultilinearAutoencoder(E, band_weights=[1, 2]), "40 numbers"),
        (lambda E: MultilinearAutoencoder(E, straying=-1), "0 or more"),
        (lambda E: MultilinearAutoencoder(E, penalty=[len]), "one function"),
        (lambda E: MultilinearAutoencoder(E, encoder=nn.Linear(41, 8)), "features for each pixel"),
        (lambda E: MultilinearAutoencoder(E, encoder=nn.Conv2d(40, 8, 3)), "features for each pixel"),
        (lambda E: MultilinearAutoencoder(E, encoder=nn.Conv2d(40, 8, 1)).unmix(E), "patch_size"),
        (lambda E: MultilinearAutoencoder(E).training_step([E]), "as a tensor"),
        (lambda E: CubeDataModule(E, held_out=1), "below 1"),
        (lambda E: CubeDataModule(E, patch_size=4), "do not fit"),
    ],
)
def test_misuse_is_explained(scene, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(scene.endmembers)
