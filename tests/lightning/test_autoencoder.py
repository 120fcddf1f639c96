from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from support import logged, write_envi

from torch_mlm import make_scene, score, unmix
from torch_mlm.lightning import CubeDataModule, LogPictures, LogScores, MultilinearAutoencoder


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
    assert len(errors) == 8 and errors[-1] < errors[0] - 3
    loaded = MultilinearAutoencoder.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, weights_only=True)
    A, P = loaded.unmix(scene.cube)
    assert np.argwhere(np.isnan(P)).tolist() == [[3, 4]]
    torch.testing.assert_close(torch.from_numpy(A), trainer.predict(network, data)[0][0], equal_nan=True)
    assert loaded.to("meta")(data.cube.to("meta"))[0].is_meta
