import accuracy
import hard_scenes
import numpy as np
import public_data
import pytest
import torch
from support import assert_feasible, assert_same

from torch_mlm import make_scene, score, unmix
from torch_mlm._common import tensors
from torch_mlm._run import smoother
from torch_mlm._run.maps import Maps
from torch_mlm._solvers import spatial

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.mark.parametrize(("layout", "gain"), [("smooth", 6), ("patches", 6), ("random", -0.5)])
def test_auto_gains_where_there_is_structure(layout, gain):
    scene = make_scene(4, (70, 70), snr=30, layout=layout)
    plain, smooth = (unmix(scene.cube, endmembers=scene.endmembers, smoothness=s) for s in (0, "auto"))
    assert score(plain, scene)["nmse_abundances"] - score(smooth, scene)["nmse_abundances"] >= gain
    assert_feasible(smooth.endmembers, smooth.abundances, smooth.probability)


def test_a_dark_material_does_not_take_over_the_dark_pixels(data):
    scene = public_data.synthetic("30 dB", 8, layout="smooth")
    plain, smooth = (unmix(scene.cube, endmembers=scene.endmembers, smoothness=s) for s in (0, "auto"))
    assert score(plain, scene)["nmse_abundances"] - score(smooth, scene)["nmse_abundances"] >= 6


def test_one_pixel_targets_survive():
    scene = make_scene(4, (60, 60), snr=30, layout="smooth", targets=8)
    found = unmix(scene.cube, endmembers=scene.endmembers, smoothness="auto").abundances
    assert (found * scene.abundances)[scene.targets].sum(1).min() >= 0.8


def test_masked_pixels_have_no_influence():
    scene, mask = make_scene(3, (30, 30), bands=40, snr=25, layout="smooth"), np.ones((30, 30), bool)
    mask[10:14], mask[20, 20] = False, False
    other = np.where(mask[..., None], scene.cube, 0.9)
    results = [unmix(cube, endmembers=scene.endmembers, mask=mask, smoothness=1) for cube in (scene.cube, other)]
    assert_same(*results)
    assert np.array_equal(np.isnan(results[0].probability), ~mask)


def test_strips_leave_no_seam(monkeypatch):
    scene = make_scene(3, (300, 16), bands=40, snr=30, layout="smooth", max_probability=0.8)
    options = {"endmembers": scene.endmembers, "smoothness": 3.0}
    cut = unmix(scene.cube, **options, memory="100kB", out="out")
    monkeypatch.setattr(Maps, "share", lambda self, done: [range(len(done))])
    assert_same(cut, unmix(scene.cube, **options), 1e-4)


def test_a_wide_image_is_solved_in_blocks_that_leave_no_seam(monkeypatch):
    scene = make_scene(3, (16, 300), bands=40, snr=30, layout="smooth", max_probability=0.8)
    mask = np.ones((16, 300), bool)
    mask[5, 50:70], mask[:, 200:] = False, False  # Across a border, and the whole of a block.
    options = {"endmembers": scene.endmembers, "smoothness": 3.0, "mask": mask}
    prior, widths = torch.tensor([[3e3] * 4, [3e4] * 4, [1e-3] * 4, [1e30] * 4], dtype=torch.float64), []
    monkeypatch.setattr(smoother.Smoother, "choose_prior", lambda self: prior)  # Its sample follows the blocks.
    whole = unmix(scene.cube, **options)

    def smooth(expand, prior):
        widths.append((z := spatial.smooth(expand, prior)).shape[1])
        return z

    monkeypatch.setattr(smoother, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(smoother, "smooth", smooth)
    error = np.nanmean((whole.abundances - scene.abundances) ** 2) ** 0.5
    assert_same(whole, unmix(scene.cube, **options), error / 20)
    assert max(widths) <= 4 * spatial.HALO
    monkeypatch.setattr(smoother, "HALO", 128)  # All of that difference comes from where the halo ends.
    assert_same(whole, unmix(scene.cube, **options), 1e-6)
    assert max(widths) < 300


def test_the_parts_of_a_block_leave_no_seam(monkeypatch):
    scene = make_scene(3, (25, 20), bands=40, snr=30, layout="patches")
    whole = unmix(scene.cube, endmembers=scene.endmembers, smoothness="auto")
    monkeypatch.setattr(tensors, "_ENTRIES", 1000)
    assert_same(whole, unmix(scene.cube, endmembers=scene.endmembers, smoothness="auto"), 1e-5)


def test_a_list_of_pixels_is_refused(scene):
    with pytest.raises(ValueError, match="needs an image"):
        unmix(scene.cube[0], endmembers=scene.endmembers, smoothness="auto")


@pytest.mark.parametrize("width", [1.5, 4, 10])
def test_auto_is_near_the_best_fixed_weight(data, width):
    scene = hard_scenes.drifting(width, seed=21, side=64, max_probability=0.9)

    def error(weight):
        return accuracy.error_of_a(accuracy.known(scene, smoothness=weight, model="multilinear"), scene)

    assert error("auto") < min(map(error, (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1))) + 1
