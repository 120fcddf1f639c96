from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from public_data import real
from scipy.io import savemat

from torch_mlm import make_scene, score


def test_scores_follow_the_matching(scene):
    order = [2, 0, 1]
    estimate = SimpleNamespace(
        endmembers=1.1 * scene.endmembers[order],
        abundances=0.99 * scene.abundances[..., order],
        probability=np.where(scene.probability < 0.1, np.nan, 0),
    )
    expected = {"sam": 0, "nmse_endmembers": -20, "nmse_abundances": -40, "nmse_probability": 0}
    expected |= {"sam_1": 0, "sam_2": 0, "sam_3": 0, "sre_abundances": 40}
    expected["rmse_abundances"] = 0.01 * np.sqrt(np.mean(scene.abundances**2))
    assert score(estimate, scene) == pytest.approx(expected, abs=1e-9)


def test_matching_is_optimal_where_greedy_is_not():
    def at(*degrees):
        return SimpleNamespace(endmembers=np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1))

    scores = score(at(21, 10), at(20, 32))
    assert [scores["sam"], scores["sam_1"], scores["sam_2"]] == pytest.approx([10.5, 10, 11])


def test_masked_pixels_are_left_out_and_an_extra_material_is_told(scene):
    A = np.dstack([scene.abundances + 0.02, np.zeros((24, 31))])
    A[:5] = np.nan
    estimate = SimpleNamespace(endmembers=np.vstack([scene.endmembers, np.ones(40)]), abundances=A)
    with pytest.warns(UserWarning, match="extra ones are not scored") as caught:
        scores = score(estimate, scene)
    assert scores["extra"] == 1 and scores["rmse_abundances"] == pytest.approx(0.02)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("layout", ["matlab table", "matlab image", "numpy table", "materials first"])
def test_a_reference_file_gives_the_scores_of_its_arrays(scene, solved, layout):
    E, A = scene.endmembers, scene.abundances
    savemat("matlab table.mat", {"M": E.T, "A": A.transpose(2, 1, 0).reshape(3, -1)})
    savemat("matlab image.mat", {"m": 3, "E": E, "A": A})
    np.savez("numpy table.npz", endmembers=E, abundances=A.reshape(-1, 3))
    np.savez("materials first.npz", endmembers=E, abundances=A.transpose(2, 0, 1))
    scores = score(solved, next(Path().glob(f"{layout}.*")))
    assert scores.pop("rmse_shares") == pytest.approx(np.sqrt(np.mean((solved.shares - A) ** 2)))
    assert scores == pytest.approx(score(solved, SimpleNamespace(endmembers=E, abundances=A)))


def test_samsons_published_reference_is_read(data):
    scores = score(real("Samson"), str(data / "Samson_GT.mat"))
    assert scores["sam"] == 0 and scores["rmse_abundances"] == 0


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"Y": np.ones((3, 40))}, "holds Y, but no reference"),
        ({"M": np.ones((41, 3))}, "estimate has 40 bands"),
        ({"A": np.ones((3, 99))}, r"image is \(24, 31\)"),
    ],
)
def test_a_file_that_does_not_fit_is_explained(scene, variables, message):
    savemat("truth.mat", variables)
    with pytest.raises(ValueError, match=f"truth.mat.*{message}"):
        score(scene, "truth.mat")


def test_sides_that_do_not_fit_are_explained(scene):
    for estimate, message in [
        (SimpleNamespace(), "nothing to compare"),
        (SimpleNamespace(endmembers=scene.endmembers[:, 1:]), "same bands"),
        (SimpleNamespace(abundances=scene.abundances[1:]), "same pixels"),
    ]:
        with pytest.raises(ValueError, match=message):
            score(estimate, scene)


@pytest.mark.parametrize("has_spectra", [True, False])
@pytest.mark.parametrize(
    ("shape", "layout", "message"),
    [
        ((8, 8), lambda A: np.moveaxis(A, -1, 0)[None], "last axis"),
        ((3, 3), lambda A: np.moveaxis(A, -1, 0), "last axis"),
        ((8, 8), lambda A: A.reshape(-1, 3).T, "last axis"),
        ((8, 8), lambda A: A.reshape(2, 4, 2, 4, 3).swapaxes(1, 2).reshape(4, 4, 4, 3), "patches"),
        ((8, 4), lambda A: A.swapaxes(0, 1), "same order"),
    ],
)
def test_maps_in_another_layout_are_refused(shape, layout, message, has_spectra):
    scene = make_scene(3, shape, bands=9)
    with pytest.raises(ValueError, match=message):
        score(
            SimpleNamespace(endmembers=scene.endmembers if has_spectra else None, abundances=layout(scene.abundances)),
            scene,
        )


def test_a_batch_of_one_and_a_list_of_pixels_are_the_same_image(scene):
    np.savez("truth.npz", abundances=scene.abundances)
    for A, reference in [(scene.abundances[None], "truth.npz"), (scene.abundances.reshape(-1, 3), scene)]:
        assert score(SimpleNamespace(abundances=A), reference)["rmse_abundances"] == 0
