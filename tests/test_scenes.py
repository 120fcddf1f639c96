import numpy as np
import pytest
from support import assert_feasible

from torch_mlm import make_scene, mix


@pytest.mark.parametrize("layout", ["random", "smooth", "patches"])
def test_a_scene_follows_the_model_at_its_snr(layout):
    scene = make_scene(3, (40, 50), bands=30, snr=25, layout=layout, targets=4)
    clean = mix(scene.endmembers, scene.abundances, scene.probability).numpy()
    assert 10 * np.log10((clean**2).sum() / ((scene.cube - clean) ** 2).sum()) == pytest.approx(25, abs=0.1)
    assert_feasible(scene.endmembers, scene.abundances, scene.probability)
    assert scene.abundances[scene.targets].max(1).tolist() == [1] * 4
    roughness = np.median(np.abs(np.diff(scene.probability)))
    assert roughness > 0.2 if layout == "random" else roughness < 0.05


def test_abundances_can_be_capped_and_sparse():
    A = make_scene(6, (500,), max_abundance=0.7, per_pixel=3).abundances
    assert A.max() <= 0.7 and ((A > 0).sum(1) == 3).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layout": "stripes"}, "random, smooth, patches"),
        ({"layout": "smooth", "per_pixel": 2}, "another layout"),
        ({"max_abundance": 0.29}, "Raise max_abundance"),
    ],
)
def test_impossible_scenes_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        make_scene(4, (2, 2), **settings)


def test_targets_do_not_scatter_and_p_keeps_its_range():
    scene = make_scene(3, (500,), bands=5, max_probability=0.4, targets=5)
    assert not scene.probability[scene.targets].any() and 0.39 < scene.probability.max() <= 0.4
