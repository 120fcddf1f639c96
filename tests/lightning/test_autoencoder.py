from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from support import logged, write_envi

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
