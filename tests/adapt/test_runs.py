"""`adapt=True` and the model of shadow, in whole runs."""

from types import SimpleNamespace

import numpy as np
import public_data
import pytest
import traced_scenes
from public_data import rms
from support import assert_same, logged

from torch_mlm import load, make_scene, mix, unmix

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture
def canopy():
    """A scene of albedos, with the reflectances that its pure pixels have."""
    scene = make_scene(3, (20, 20), bands=40, snr=50, max_probability=0.8, seed=4)
    reflectances = mix(scene.endmembers, np.eye(3), np.array([0.7, 0, 0])).numpy()
    return SimpleNamespace(**vars(scene), reflectances=reflectances)


def test_traced_scenes_and_powders(data):
    errors = traced_scenes.measures()
    limits = {"traced, own spectra": 0.12, "traced, the image's": 0.116, "clay": 0.07, "RELAB": 0.04}
    assert not [title for title, limit in limits.items() if errors[title](model="multilinear", adapt=True) > limit]


@pytest.mark.parametrize("title", ["hysu", "sand", "transects"])
def test_it_does_no_harm(data, title):
    error = traced_scenes.measures()[title]
    assert error(model="multilinear", adapt=True) <= 1.05 * error(model="multilinear")


def test_the_verdict_recommends_it_and_the_result_tells_what_changed(canopy):
    plain = unmix(canopy.cube, endmembers=canopy.reflectances, model="multilinear")
    result = unmix(
        canopy.cube, endmembers=canopy.reflectances, adapt=True, model="multilinear", out="out", log_dir="runs"
    )
    assert "adapt" in plain.verdict and "adapt" not in result.verdict
    assert rms(result.abundances - canopy.abundances) < 0.3 * rms(plain.abundances - canopy.abundances)
    assert result.evidence["adapt"][0]["scattering"] == pytest.approx(0.7, abs=0.1)
    assert "as bright as given: endmember 1" in " ".join(result.notes)
    np.testing.assert_allclose(np.load("out/endmembers_before.npy"), canopy.reflectances)
    assert "before adapt" in result.plot().axes[0].get_title()
    steps = [event.value for event in logged("runs").Scalars("objective/adapt")]
    assert len(steps) > 1 and steps[-1] < steps[0]
    assert_same(load("out").unmixer.unmix(canopy.cube), result)


@pytest.mark.parametrize(
    "settings",
    [{"model": "auto"}, {"smoothness": 0.01, "uncertainty": True}, {"classes": list("aab"), "memory": "20MB"}],
)
def test_it_goes_with_other_settings(canopy, settings):
    before, after = (unmix(canopy.cube, endmembers=canopy.reflectances, adapt=on, **settings) for on in (False, True))
    assert after.model == "multilinear" and rms(after.rmse) < rms(before.rmse)


def test_spectra_from_regions_are_adapted(canopy):
    canopy.cube[0, :3] = canopy.reflectances
    result = unmix(canopy.cube, regions={name: [(0, k)] for k, name in enumerate("abc")}, adapt=True)
    assert rms(result.abundances[1:] - canopy.abundances[1:]) < 0.02


def test_a_blind_run_that_has_found_albedos_keeps_them(scene):
    assert_same(unmix(scene.cube, 3, adapt=True), unmix(scene.cube, 3))


def test_spectra_above_one_are_taken_or_warned_of():
    scene = make_scene(3, (200,), bands=40, model="linear", snr=None)
    snow = scene.endmembers.copy()
    snow[0] *= 1.25 / snow[0].max()
    cube = scene.abundances @ snow
    for model in ("linear", "auto"):
        np.testing.assert_allclose(unmix(cube, endmembers=snow, model=model).abundances, scene.abundances, atol=1e-6)
    with pytest.warns(UserWarning, match="above 1, and were clipped. They reach 1.25"):
        unmix(cube, endmembers=snow, model="multilinear")


def test_areas_in_shadow(data):
    scene = public_data.truth("hysu_shadow")
    for cube, model, limit in ((scene.cube, "auto", 0.12), (scene.clean, "shadow", 0.07)):
        result = unmix(cube, endmembers=scene.endmembers, wavelengths=scene.wavelengths, model=model)
        assert result.model == "shadow" and "shade" in result.parameters
        assert abs(result.abundances.sum((0, 1))[:5] / scene.area - 1).mean() < limit
