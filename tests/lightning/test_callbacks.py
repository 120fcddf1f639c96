"""The callbacks as plain functions of a snapshot."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat
from support import logged
from torch import nn

from torch_mlm import Snapshot, score, unmix
from torch_mlm.lightning import LogPictures, LogScores, StopWhenConverged
from torch_mlm.lightning._callbacks import _as_image


class Logger:
    def __init__(self):
        self.experiment = self
        self.scores = {}
        self.figures = []

    def log_metrics(self, scores, step):
        self.scores[step] = scores

    def add_figure(self, tag, figure, step, close):
        self.figures.append((tag, step))


def test_a_sample_is_scored_against_its_own_pixels(scene):
    logger, index = Logger(), np.array([5, 700, 31])
    X = scene.cube.reshape(-1, 40)[index]
    A = scene.abundances.reshape(-1, 3)[index] + 0.01
    watch = LogScores(scene, logger=logger)
    watch(Snapshot(scene.endmembers, A, None, X, X + 0.1, objective=7, stage="hull", index=index, shape=(24, 31)))
    watch(Snapshot(scene.endmembers, objective=3, step=9))
    expected = {"objective/hull": 7, "objective": 1.2, "rmse": 0.1, "rmse_abundances": 0.01}
    assert {name: logger.scores[1][name] for name in expected} == pytest.approx(expected)
    assert logger.scores[9]["objective"] == 3 and logger.scores[9]["sam"] == 0


def test_pictures_are_drawn_at_powers_of_two_and_once_at_the_end(scene):
    logger = Logger()
    watch = LogPictures(logger=logger)
    for step, last in [(2, False), (3, False), (4, False), (4, True), (5, False), (6, True)]:
        watch(Snapshot(scene.endmembers, step=step, last=last))
    assert logger.figures == [("spectra", 2), ("spectra", 4), ("spectra", 6)]


def test_a_map_puts_pixels_in_their_places_and_a_sparse_sample_in_cells():
    whole = Snapshot(None, index=np.arange(6)[::-1], shape=(2, 3))
    assert _as_image(whole, np.arange(6.0)).tolist() == [[5, 4, 3], [2, 1, 0]]
    index = np.arange(0, 144, 3)
    assert _as_image(Snapshot(None, index=index, shape=(12, 12)), index // 12)[:, 0].tolist() == [1, 4, 7, 10]


def test_misuse_is_explained(scene):
    with pytest.raises(ValueError, match="needs logger="):
        LogScores()(Snapshot(scene.endmembers))
    with pytest.raises(ValueError, match=r"pixels are \(50, 50\)"):
        LogScores(scene, logger=Logger())(Snapshot(scene.endmembers, np.ones((50, 50, 3))))
    with pytest.raises(TypeError, match="EarlyStopping"):
        StopWhenConverged().on_train_epoch_end(None, SimpleNamespace())


@pytest.mark.parametrize("watch", [LogScores, LogPictures])
def test_channels_first_is_refused(scene, watch):
    with pytest.raises(ValueError, match="movedim"):
        watch(logger=Logger())(Snapshot(scene.endmembers, np.moveaxis(scene.abundances, -1, 0)[None]))


def test_patches_are_scored_only_where_their_pixels_are_numbered(scene):
    logger, index = Logger(), np.arange(24 * 31).reshape(24, 31)[:8, :4].reshape(2, 4, 4)
    patches = scene.abundances.reshape(-1, 3)[index]
    with pytest.raises(ValueError, match="patches"):
        LogScores(scene, logger=logger)(Snapshot(scene.endmembers, patches))
    LogScores(scene, logger=logger)(Snapshot(scene.endmembers, patches, index=index, shape=(24, 31)))
    assert logger.scores[1]["rmse_abundances"] == 0


def test_a_reference_file_gives_what_score_gives(scene):
    savemat("truth.mat", {"M": scene.endmembers.T, "A": scene.abundances.transpose(2, 1, 0).reshape(3, -1)})
    logger, snapshot = Logger(), Snapshot(scene.endmembers, 0.9 * scene.abundances)
    for watch in (LogScores, LogPictures):
        watch("truth.mat", logger=logger)(snapshot)
    assert logger.scores[1] == score(snapshot, "truth.mat") and ("spectra", 1) in logger.figures
    result = unmix(scene.cube, endmembers=scene.endmembers, linear=True, reference="truth.mat", log_dir="runs")
    assert logged("runs").Scalars("rmse_shares")[-1].value == pytest.approx(score(result, "truth.mat")["rmse_shares"])


@pytest.mark.parametrize(
    ("module", "message"), [(SimpleNamespace(snapshot=dict), "not a dict"), (nn.Linear(1, 1), "no endmembers")]
)
def test_a_module_that_cannot_be_watched_is_explained(module, message):
    trainer = SimpleNamespace(loggers=[Logger()], current_epoch=0, is_global_zero=True)
    with pytest.raises(TypeError, match=message):
        LogScores().on_train_epoch_end(trainer, module)


def test_a_reference_of_other_pixels_or_bands_is_refused_before_the_fit(scene):
    for part, message in [(scene.cube[:9], "same pixels"), (scene.cube[..., 1:], r"shape \(m, 39\)")]:
        with pytest.raises(ValueError, match=message):
            unmix(part, 3, reference=scene, log_dir="runs")
