"""One seed of each case. scripts/accuracy.py measures the medians."""

import copy

import accuracy
import numpy as np
import public_data
import pytest
import torch
from support import assert_feasible, assert_same

from torch_mlm import MaterialSearch, MultilinearMixture, Status, fcls, make_scene, score, unmix
from torch_mlm._common import tensors

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.mark.parametrize(
    ("name", "limit"), list(zip(public_data.SCENES, [0.08, 0.15, 0.25, 1.2, 0.08, 0.25, 0.08, 0.08], strict=True))
)
def test_the_true_spectra_are_found(data, name, limit):
    scene = public_data.synthetic(name, seed=1)
    result = unmix(scene.cube, len(scene.endmembers), model=None if name in ("paper", "linear") else "multilinear")
    assert score(result, scene)["sam"] <= limit and result.kind == "simplex"
    assert name != "linear" or result.probability.mean() <= 0.02


@pytest.mark.parametrize(("name", "sam", "rmse"), [("Samson", 1.5, 0.047), ("Jasper Ridge", 3.5, 0.08)])
@pytest.mark.filterwarnings("ignore:The number of materials")
def test_real_scenes_are_counted_and_get_archetypes(data, name, sam, rmse):
    scene = public_data.real(name)
    result = unmix(scene.cube)
    assert len(result.endmembers) == len(scene.endmembers)
    assert score(result, scene)["sam"] <= sam and accuracy.share_rmse(result, scene) <= rmse
    linear = fcls(scene.cube, result.endmembers) @ result.endmembers
    assert np.mean(result.rmse**2) < np.mean((linear - scene.cube) ** 2)
    assert result.kind == "archetypes" and result.evidence["finder"][2]["outcome"] == "chosen"


@pytest.mark.parametrize("m", [3, 6])
def test_curvature_does_not_inflate_the_count(m):
    result = unmix(make_scene(m, (50, 50), bands=100, seed=m).cube)
    assert len(result.endmembers) == m
    assert [row["count"] for row in result.record["inferred"]["count_evidence"]] == list(range(1, m + 1))


@pytest.mark.parametrize("seed", [8, 13, 20])
def test_a_rare_material_that_is_never_mixed_is_found(data, seed):
    assert accuracy.rare_angle(seed, 16_000, model="multilinear") < 2


def test_multispectral_cubes_work():
    scene = make_scene(3, (60, 60), bands=8, seed=2)
    assert score(unmix(scene.cube, 3), scene)["sam"] < 1


@pytest.mark.parametrize("method", ["auto", "bcd"])
def test_given_spectra_are_held_and_the_rest_learned(scene, method):
    result = unmix(scene.cube, 3, endmembers=scene.endmembers[:2], method=method)
    assert np.array_equal(result.endmembers[:2], scene.endmembers[:2])
    assert score(result, scene)["sam"] < (0.3 if method == "auto" else 3)


def test_a_start_is_refined_in_its_order(scene):
    start = 0.8 * scene.endmembers + 0.2 * scene.endmembers.mean(0)
    np.testing.assert_allclose(unmix(scene.cube, init=start).endmembers, scene.endmembers, atol=0.02)


def test_too_many_endmembers_are_warned_of(scene):
    with pytest.warns(UserWarning, match="fewer|unused"):
        result = unmix(scene.cube, 6)
    assert_feasible(result.endmembers, result.abundances, result.probability)


@pytest.mark.parametrize("method", ["auto", "bcd"])
def test_one_seed_gives_one_result_on_any_number_of_threads(scene, method, two_threads, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "auto")

    def run():
        return unmix(scene.cube, 3, method=method, seed=5, max_steps=40, model="multilinear")

    first = run()
    assert_same(first, run())
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert_same(first, run(), 1e-9)


def test_working_in_parts_changes_nothing(scene, monkeypatch):
    whole = unmix(scene.cube, 3)
    monkeypatch.setattr(tensors, "_ENTRIES", 1000)
    assert_same(whole, unmix(scene.cube, 3), 1e-6)


def test_steps_count_over_all_stages(scene):
    cut, full = unmix(scene.cube, 3, max_steps=2), unmix(scene.cube, 3, max_steps=60, tol=0)
    assert (cut.status, cut.steps, full.steps) == (Status.MAX_STEPS, 2, 60)
    assert {entry["stage"] for entry in full.history} == {"hull", "refit", "polish", "simplex", "pixels"}


def test_the_search_resumes_from_its_state_dict(scene):
    first = MaterialSearch(MultilinearMixture(torch.zeros(3, 40), torch.full((24, 31, 3), 1 / 3)), scene.cube)
    for _ in range(3):
        first.step()
        assert_feasible(first.model.E, first.model.A, first.model.P)
    second = MaterialSearch(copy.deepcopy(first.model), scene.cube)
    second.load_state_dict(first.state_dict())
    for search in (first, second):
        while not search.status():
            search.step()
    assert first.steps == second.steps and torch.equal(first.model.E, second.model.E)


@pytest.mark.parametrize("again", ["copy", "load"])
def test_a_finished_search_remembers_its_finding(scene, again):
    def fresh():
        return MaterialSearch(MultilinearMixture(torch.zeros(3, 40), torch.full((24, 31, 3), 1 / 3)), scene.cube)

    first = fresh()
    while not first.status():
        first.step()
    second = copy.deepcopy(first) if again == "copy" else fresh()
    if again == "load":
        torch.save([first.model.state_dict(), first.state_dict()], "state.pt")
        for part, state in zip((second.model, second), torch.load("state.pt", weights_only=True), strict=True):
            part.load_state_dict(state)
    assert second.warnings == first.warnings == []
    assert (second.kind, second.reason, second.candidates) == ("simplex", first.reason, first.candidates)
    second.step()
    assert second.status() == Status.CONVERGED and torch.equal(first.model.E, second.model.E)


def test_a_searchs_warnings_survive_its_state_dict(scene):
    def fresh():
        model = MultilinearMixture(torch.zeros(5, 40), torch.full((24, 31, 5), 0.2))
        model.A.requires_grad_(False)
        return MaterialSearch(model, scene.cube, finder="pure")

    first, second = fresh(), fresh()
    while not first.status():
        first.step()
    torch.save(first.state_dict(), "state.pt")
    second.load_state_dict(torch.load("state.pt", weights_only=True))
    assert second.warnings == first.warnings and "Try fewer" in first.warnings[-1]


def test_water_gets_an_endmember_of_its_own_even_beside_known_spectra(scene):
    water = 0.01 * np.linspace(1, 0.1, 40)
    cube = scene.cube.copy()
    cube[:5] = water + np.random.default_rng(0).normal(0, 0.001, cube[:5].shape)
    for settings in ({"uncertainty": True, "finder": "pure"}, {"endmembers": scene.endmembers}):
        result = unmix(cube, 4, model="multilinear", **settings)
        np.testing.assert_allclose(result.endmembers[3], water, atol=4e-4)
        assert "dark material" in " ".join(result.notes)
        assert "uncertainty" not in settings or result.endmembers_std[3].max() < result.endmembers_std[:3].mean()
