from types import SimpleNamespace

import numpy as np
import pytest
import scipy_reference

from torch_mlm import fcls, make_scene, score, vca
from torch_mlm._common.sample import Sample, draw


@pytest.mark.parametrize("m", [2, 5, 14])
def test_fcls_matches_scipy(m):
    scene = make_scene(m, (12,), bands=60, snr=20)
    expected = [scipy_reference.solve(x, scene.endmembers, (0, 0))[0][:m] for x in scene.cube]
    np.testing.assert_allclose(fcls(scene.cube, scene.endmembers), expected, atol=1e-5)


@pytest.mark.parametrize("snr", [5, 60])
def test_vca_finds_pure_pixels_in_both_regimes(snr):
    scene = make_scene(4, (600,), bands=50, snr=None, max_probability=0, targets=40)
    assert score(SimpleNamespace(endmembers=vca(scene.cube, 4, snr=snr)), scene)["nmse_endmembers"] < -100


@pytest.mark.parametrize(("snr", "regime"), [(12, 0), (40, 100)])
def test_vca_picks_its_regime_from_the_noise(snr, regime):
    cube = make_scene(4, (600,), bands=50, snr=snr).cube
    assert np.array_equal(vca(cube, 4), vca(cube, 4, snr=regime))
    assert not np.allclose(vca(cube, 4), vca(cube, 4, snr=100 - regime))


def test_the_sample_ignores_tiling_and_holds_a_rare_patch():
    index = np.arange(1_000_000)
    whole = draw([Sample(index, index[:, None])], 3)
    tiled = draw((Sample(part, part[:, None]) for part in np.array_split(index, 77)[::-1]), 3)
    assert np.array_equal(whole.pixels, tiled.pixels) and np.array_equal(tiled.index, tiled.pixels[:, 0])
    assert np.bincount(whole.index // 1000, minlength=1000).min() >= 3


def test_vca_leaves_out_pixels_of_nan_or_zeros(scene):
    pixels = scene.cube.reshape(-1, 40)
    assert np.array_equal(vca(np.r_[pixels, [[np.nan] * 40, [0] * 40]], 3), vca(pixels, 3))
