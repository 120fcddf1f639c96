"""Other people's scenes, and noise as sensors leave it. scripts/accuracy.py measures the medians."""

from types import SimpleNamespace

import accuracy
import blind_bed
import field_plots
import hard_scenes
import numpy as np
import public_data
import pytest

from torch_mlm import Unmixer, make_scene, mix, score, unmix
from torch_mlm._common.tensors import as_tensor
from torch_mlm._methods.blind.count import count_endmembers
from torch_mlm._models import MULTILINEAR

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.mark.parametrize(
    ("name", "kind", "sam", "rmse"),
    [
        ("sand", "pure", 0.5, 0.115),
        ("sim1", "simplex", 1, 0.045),
        ("hysu", "archetypes", 1.25, None),
        ("gulfport", "archetypes", 4, 0.235),
    ],
)
def test_other_peoples_scenes(data, name, kind, sam, rmse):
    scene = public_data.truth(name)
    result = unmix(scene.cube, len(scene.endmembers))
    assert result.kind == kind and score(result, scene)["sam"] <= sam
    assert rmse is None or accuracy.abundance_rmse(result, scene) <= rmse
    assert [row["finder"] for row in result.evidence["finder"] if row["score"] == 0] == [kind]


@pytest.mark.parametrize(("finder", "limit"), [("pure", 0.3), ("simplex", 0.3), ("archetypes", 1.5)])
def test_each_finder_can_be_forced(finder, limit):
    scene = make_scene(3, (2000,), bands=50, max_probability=0, targets=300)
    result = unmix(scene.cube, 3, finder=finder, uncertainty=True)
    assert result.kind == finder and score(result, scene)["sam"] < limit and len(result.evidence["finder"]) == 1


@pytest.mark.parametrize("fault", hard_scenes.FAULTS)
def test_noise_as_sensors_leave_it(data, fault):
    scene = hard_scenes.spoiled(fault, 36)
    result = unmix(scene.cube, 4, model="multilinear")
    assert score(result, scene)["sam"] <= 0.3
    counted = [int(note.split()[0]) for note in result.notes if "outliers" in note]
    assert counted == pytest.approx([200], abs=35) if "2%" in fault else sum(counted) < 20


@pytest.mark.parametrize(("fault", "seed"), [("correlated noise", 30), ("2% cloud", 0)])
def test_a_faint_material_is_found_despite_a_fault(data, fault, seed):
    scene = hard_scenes.spoiled(fault, seed)
    assert score(unmix(scene.cube, 4, model="multilinear"), scene)["sam"] < 0.5


def test_a_survey_that_never_settles_starts_again(data):
    scene = public_data.synthetic("0.5% bad pixels", 1)
    assert score(unmix(scene.cube, 4, seed=1, model="multilinear"), scene)["sam"] < 0.1


def test_a_few_random_pixels_among_few_bands(cases):
    result = unmix(np.load(cases / "outlier_pixels" / "cube.npy"), 3)
    truth = SimpleNamespace(endmembers=np.load(cases / "outlier_pixels" / "endmembers.npy"))
    assert accuracy.angles_to(result, truth).max() < 0.5


def test_an_enlarged_scene_gives_the_originals_answer():
    cube = make_scene(3, (60, 60), bands=40).cube
    large, small = unmix(cube.repeat(3, 0).repeat(3, 1), 3), unmix(cube, 3)
    np.testing.assert_allclose(large.endmembers, small.endmembers, atol=1e-9)


def test_a_constant_border_costs_nothing(scene):
    framed = unmix(np.pad(scene.cube, ((2, 1), (1, 0), (0, 0)), constant_values=-0.01), 3)
    np.testing.assert_allclose(framed.endmembers, unmix(scene.cube, 3).endmembers, atol=1e-9)


@pytest.mark.parametrize("fault", ["interpolated water bands", "smoothed bands", "photon noise"])
def test_intervals_weights_and_the_test_hold_under_such_noise(data, fault):
    scene, linear = (hard_scenes.spoiled(fault, 31, shape=(70, 70), max_probability=p) for p in (1, 0))
    plain, weighted = (accuracy.known(scene, uncertainty=True, weight_bands=flag) for flag in (False, True))
    assert accuracy.coverage(plain, scene)[::2] + accuracy.coverage(weighted, scene)[::2] == pytest.approx(
        [0.9] * 4, abs=0.03
    )
    assert accuracy.error_of_a(weighted, scene) < accuracy.error_of_a(plain, scene) + 0.3
    assert accuracy.known(linear, uncertainty=True).scattering_significant.mean() == pytest.approx(0.1, abs=0.025)


def test_scattering_that_never_ends_is_recovered():
    scene, P = make_scene(4, (70, 70), snr=None, seed=5), np.random.default_rng(0).uniform(0.3, 0.8, (70, 70))
    cube = mix(scene.endmembers, scene.abundances, P).numpy()
    result = unmix(cube + np.random.default_rng(1).normal(0, 0.01 * accuracy.rms(cube), cube.shape), 4)
    assert np.abs(result.probability - P).mean() < 0.02 and "least scattering" not in " ".join(result.notes)


def test_p_on_cuprite_does_not_hang_on_the_seed(data):
    cube = public_data.real("Cuprite").cube
    results = [unmix(cube, 6, seed=seed, model="multilinear") for seed in (0, 1)]
    assert np.ptp([np.median(result.probability) for result in results]) < 0.05
    assert "least scattering" in " ".join(results[0].notes)


@pytest.mark.parametrize(("name", "back_end"), [("hysu", "auto"), ("sim1", "fused")])
def test_the_count_on_other_peoples_scenes(data, monkeypatch, name, back_end):
    """test_blind.py counts two more, and test_selection.py dc2. On hysu, the kernels' rounding tips the count to 5."""
    monkeypatch.setenv("TORCH_MLM_BACKEND", back_end)
    assert count_endmembers(as_tensor(public_data.truth(name).cube).flatten(0, -2), MULTILINEAR, 0).m == 6


def test_thousands_of_bands_are_searched_in_bins_and_come_back_whole():
    scene = make_scene(3, (1500,), bands=1300)
    scores = score(result := unmix(scene.cube, 3, uncertainty=True), scene)
    assert scores["sam"] < 0.2 and scores["nmse_endmembers"] < -40 and result.endmembers_std.shape == (3, 1300)


def test_potsdams_lakes_are_a_material_of_their_own(data):
    spectra, classes, _ = field_plots.potsdam_points("landcover_potsdam_point.gpkg", "level_1")
    unmixer = Unmixer(4).fit(sorted((data / "potsdam" / "tiles").glob("*.tif")))
    A = unmixer(np.nan_to_num(spectra))["abundances"].numpy()
    means = {name: A[classes == name].mean(0) for name in set(classes)}
    water = means.pop("water")
    assert water.max() >= 0.8 and max(mean[water.argmax()] for mean in means.values()) <= 0.25


@pytest.mark.parametrize(("name", "limit"), [("crop", 0.085), ("city", 0.105)])
def test_archetypes_become_albedos_where_light_was_traced(data, name, limit):
    scene = public_data.traced(name)
    assert blind_bed.errors_of(unmix(scene.cube, len(scene.endmembers)), scene)[1] < limit


@pytest.mark.parametrize(("finder", "purest", "limit"), [("vca", 1, 0.5), ("nfindr", 1, 0.5), ("sisal", 0.8, 1)])
def test_the_published_finders_do_what_their_papers_say(finder, purest, limit):
    targets = 60 if purest == 1 else 0
    scene = make_scene(3, (3000,), bands=50, model="linear", snr=50, max_abundance=purest, targets=targets)
    result = unmix(scene.cube, 3, finder=finder, linear=True, uncertainty=finder == "vca")
    assert result.kind == finder and score(result, scene)["sam"] < limit
    assert finder != "vca" or 0 < result.endmembers_std.max() < 0.05  # Refits in another order would differ by more.
    with pytest.raises(ValueError, match="takes no known spectra"):
        unmix(scene.cube, 3, endmembers=scene.endmembers[:1], finder=finder)
