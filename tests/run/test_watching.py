"""With known spectra, callbacks see the solve that gives the maps."""

import numpy as np
import pytest
from support import assert_same

from torch_mlm import make_scene, unmix
from torch_mlm._methods.inversion import Inversion


def watched(scene, **settings):
    seen = []
    return unmix(scene.cube, endmembers=scene.endmembers, callback=seen.append, **settings), seen


@pytest.mark.parametrize("model", [None, "multilinear", "hapke", "gbm"])
def test_watching_changes_no_digit(scene, model, each_back_end):
    result, seen = watched(scene, model=model)
    assert_same(result, unmix(scene.cube, endmembers=scene.endmembers, model=model))
    np.testing.assert_array_equal(seen[-1].abundances.view(24, 31, 3), result.abundances)
    assert [now.objective for now in seen] == [entry["objective"] for entry in result.history]


def test_the_steps_are_those_of_the_maps_own_solve(monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "torch")
    scene = make_scene(3, (20, 20), bands=40, max_probability=0.95, snr=20)
    _, seen = watched(scene, model="multilinear")
    after_one = unmix(scene.cube, endmembers=scene.endmembers, model="multilinear", max_steps=1).abundances
    gaps = [np.median(np.abs(now.abundances.view(20, 20, 3).numpy() - after_one)) for now in seen]
    assert gaps[0] > 1e-3 and min(gaps) < 1e-12
    for now in seen:
        assert now.objective == pytest.approx(float((now.reconstruction - now.pixels).square().sum()))


def test_a_scene_that_is_watched_whole_is_solved_once(scene, monkeypatch):
    solved, invert = [], Inversion.invert
    monkeypatch.setattr(Inversion, "invert", lambda self, X, told: solved.append(len(X)) or invert(self, X, told))
    watched(scene, model="multilinear")
    assert solved == [24 * 31]


@pytest.mark.parametrize("steps", [1, 2, 12])
def test_all_the_steps_that_were_asked_for_are_shown(scene, steps):
    result, seen = watched(scene, model="multilinear", max_steps=steps, tol=0)
    assert [now.step for now in seen] == list(range(1, steps + 1)) and result.steps == steps
