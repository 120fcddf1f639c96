"""Known spectra with no options. scripts/accuracy.py measures every family."""

import accuracy
import numpy as np
import public_data
import pytest
import torch
import traced_scenes
from public_data import rms
from support import WAVELENGTHS, assert_same, write_tiff

from torch_mlm import Unmixer, load, make_scene, mix, unmix, unmix_many


def canopy(seed=0, side=24):
    """No model holds: each pixel has its own leaves, and the given spectra have bounced already."""
    scene = make_scene(3, (side, side), bands=40, max_probability=0.7, layout="smooth", seed=seed)
    waves = np.cos(np.arange(1, 4)[:, None] * np.linspace(0, np.pi, 40))
    cube = scene.cube * (1 + 0.03 * np.random.default_rng(seed).normal(size=(side, side, 3)) @ waves)
    return cube, mix(scene.endmembers, np.eye(3), [0.7, 0.3, 0]).numpy(), scene.abundances


@pytest.fixture(scope="module")
def fitted():
    cube, E, A = canopy()
    return cube, E, A, unmix(cube, endmembers=E, uncertainty=True)


@pytest.mark.parametrize("model", ["linear", "scaled", "multilinear", "hapke", "fan", "ppnm"])
def test_a_model_that_holds_takes_all_the_weight(model):
    wavelengths = np.linspace(400, 2400, 80)
    scene = make_scene(4, (300,), bands=80, model=model, seed=11)
    default, named = (
        unmix(scene.cube, endmembers=scene.endmembers, wavelengths=wavelengths, model=m) for m in (None, model)
    )
    assert ("illumination" in default.parameters) == (model == "scaled")
    assert ("30°" in " ".join(default.notes)) == (model == "hapke")
    assert default.model == model and default.evidence["model"][0] == {"model": model, "weight": 1}
    np.testing.assert_allclose(default.abundances, named.abundances, atol=1e-6)


@pytest.mark.parametrize("pixels", [2, 6, 20])
def test_a_few_pixels_show_their_model_too(pixels):
    scene = make_scene(3, (pixels,), bands=100, max_probability=0.7)
    default, named = (unmix(scene.cube, endmembers=scene.endmembers, model=m) for m in (None, "multilinear"))
    np.testing.assert_allclose(default.abundances, named.abundances, atol=1e-6)


def test_p_is_the_multilinear_fits_whatever_carries_the_fractions():
    scene = make_scene(3, (600,), bands=50, model="scaled")
    default, named = (unmix(scene.cube, endmembers=scene.endmembers, model=m) for m in (None, "multilinear"))
    assert default.model == "scaled" and named.probability.mean() > 0.05
    np.testing.assert_allclose(default.probability, named.probability, atol=1e-5)


@pytest.mark.parametrize(("name", "limit"), [("clay", 0.08), ("transects", 0.26), ("sand", 0.1)])
def test_measured_fractions_are_met_and_their_intervals_hold(data, compiled, name, limit):
    scene = public_data.truth(name)
    some = np.s_[:: 1 + len(scene.cube) // 1000]
    result = unmix(scene.cube[some], endmembers=scene.endmembers, scale=1, uncertainty=True)
    error = rms(result.abundances - scene.abundances[some])
    assert error <= limit and accuracy.inside(scene.abundances[some], result.abundances_interval).mean() >= 0.75
    assert np.diff(result.abundances_interval).mean() / 2 <= 2.2 * error


def test_a_traced_crop_is_met_and_the_verdict_says_how_well(data):
    scene = public_data.traced("crop_varied")
    result = unmix(scene.cube[::2], endmembers=scene.endmembers, wavelengths=scene.wavelengths, uncertainty=True)
    error = rms(result.abundances - scene.abundances[::2])
    assert error <= 0.13 and accuracy.inside(scene.abundances[::2], result.abundances_interval).mean() >= 0.75
    assert error / 2 < float(result.verdict.split("off by about ")[1].split()[0].rstrip(".")) < 2 * error


def test_shadow_and_flat_ground(data, compiled):
    scene = public_data.truth("hysu_shadow")
    result = unmix(scene.cube, endmembers=scene.endmembers, wavelengths=scene.wavelengths)
    assert abs(result.abundances.sum((0, 1))[:5] / scene.area - 1).mean() <= 0.12
    assert traced_scenes.error_of_areas(public_data.truth("hysu")) <= 0.07


def test_the_papers_scene_keeps_its_intervals(data):
    scene = public_data.synthetic(seed=4, shape=(50, 50))
    result = unmix(scene.cube, endmembers=scene.endmembers, uncertainty=True)
    assert accuracy.coverage(result, scene)[::2] == pytest.approx([0.9, 0.9], abs=0.02)


def test_bounced_spectra_are_adapted_unless_that_is_declined(fitted):
    cube, E, A, result = fitted
    as_given = unmix(cube, endmembers=E, adapt=False)
    assert np.array_equal(as_given.endmembers, E) and "used as given" in " ".join(as_given.notes)
    assert rms(result.abundances - A) < 0.7 * rms(as_given.abundances - A)
    assert "light that bounces" in " ".join(result.notes) and "times as bright" in " ".join(result.notes)


def test_the_answer_moves_smoothly_from_one_physics_to_another(compiled):
    scene = make_scene(3, (400,), bands=40, model="linear", seed=1)
    bounced = mix(mix(scene.endmembers, np.eye(3), [-1.0, -0.5, 0]).clamp(0, 1), scene.abundances, 0.4).numpy()
    cubes = [scene.cube + share * (bounced - scene.cube) for share in np.linspace(0, 1, 9)]
    means = np.array([unmix(cube, endmembers=scene.endmembers).abundances.mean(0) for cube in cubes])
    assert abs(np.diff(means, axis=0)).max() < 0.03


def test_the_order_of_files_does_not_matter(fitted, compiled):
    cube, E, A, _ = fitted
    files = [write_tiff("a.tif", cube.astype("f4")), write_tiff("b.tif", (A @ E).astype("f4"))]
    unmix_many(files, endmembers=E, out="forth")
    unmix_many(files[::-1], endmembers=E, out="back")
    for name in "ab":
        np.testing.assert_allclose(load(f"forth/{name}").abundances, load(f"back/{name}").abundances, atol=1e-5)


def test_tiles_and_a_saved_unmixer_give_the_same_fractions(fitted):
    cube, E, _, result = fitted
    result.unmixer.save("blend.npz")
    result.save("result")
    again = Unmixer.load("blend.npz")
    assert_same(again.unmix(cube), result, 1e-6)
    np.testing.assert_allclose(load("result").unmixer.transform(cube[5:9]), result.abundances[5:9], atol=1e-3)
    np.testing.assert_array_equal(again.endmembers, E)


def test_a_dask_array_gives_the_same_fractions(fitted):
    cube, _, _, result = fitted
    lazy = pytest.importorskip("dask.array").from_array(cube, chunks=(12, 24, 40))
    np.testing.assert_allclose(result.unmixer.transform(lazy).compute(), result.abundances, atol=1e-3)


def test_gradients_follow_the_whole_blend(fitted):
    cube, E, _, _ = fitted
    unmixer = Unmixer(endmembers=E, tol=1e-14).fit(cube)
    pixels = torch.tensor(cube[3, :6], requires_grad=True)
    (gradient,) = torch.autograd.grad(unmixer(pixels)["abundances"][:, 0].sum(), pixels)
    step = 1e-5 * torch.randn_like(pixels)
    with torch.no_grad():
        change = (unmixer(pixels + step)["abundances"] - unmixer(pixels - step)["abundances"])[:, 0] / 2
    assert change.abs().max() > 1e-6
    torch.testing.assert_close((gradient * step).sum(1), change, rtol=0.02, atol=1e-7)


def test_smoothness_helps_the_blend(fitted):
    cube, E, A, _ = fitted
    noisy = cube + np.random.default_rng(0).normal(0, 0.02, cube.shape)
    alone, smooth = (rms(unmix(noisy, endmembers=E, smoothness=s).abundances - A) for s in (0, "auto"))
    assert smooth < 0.9 * alone


def test_classes_a_cap_and_selection_work_with_the_blend(fitted, compiled):
    cube, E, A, plain = fitted
    result = unmix(cube, endmembers=np.r_[E, 0.95 * E], classes=list("abcabc"), uncertainty=True)
    assert rms(result.class_abundances - A) < 1.5 * rms(plain.abundances - A)
    assert accuracy.inside(A, result.class_abundances_interval).mean() >= 0.75
    assert (unmix(cube, endmembers=E, max_per_pixel=2).abundances > 0).sum(-1).max() == 2
    chosen = unmix(cube, endmembers=np.r_[E, make_scene(3, (1,), bands=40, seed=9).endmembers], select=3)
    assert sorted(chosen.library_index) == [0, 1, 2] and "weight" in chosen.evidence["model"][0]


def test_the_report_opens_with_the_physics(fitted):
    cube, E, _, _ = fitted
    unmix(cube, endmembers=E, wavelengths=WAVELENGTHS, out="out")
    with open("out/report.html", encoding="utf-8") as page:
        assert "light that bounces between the materials" in page.read()


def test_the_faintest_smoothing_leaves_the_blends_fractions(fitted):
    cube, E, _, result = fitted
    np.testing.assert_allclose(unmix(cube, endmembers=E, smoothness=1e-9).abundances, result.abundances, atol=1e-4)
