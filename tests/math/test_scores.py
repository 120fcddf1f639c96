from types import SimpleNamespace

import numpy as np
import pytest

from torch_mlm import score


def test_scores_follow_the_matching(scene):
    order = [2, 0, 1]
    estimate = SimpleNamespace(
        endmembers=1.1 * scene.endmembers[order],
        abundances=0.99 * scene.abundances[..., order],
        probability=np.where(scene.probability < 0.1, np.nan, 0),
    )
    expected = {"sam": 0, "nmse_endmembers": -20, "nmse_abundances": -40, "nmse_probability": 0}
    assert score(estimate, scene) == pytest.approx(expected, abs=1e-9)


def test_matching_is_optimal_where_greedy_is_not():
    def at(*degrees):
        return SimpleNamespace(endmembers=np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1))

    assert score(at(10, 21), at(20, 32))["sam"] == pytest.approx(10.5)
