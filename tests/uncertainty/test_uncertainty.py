import accuracy
import numpy as np
import pytest

from torch_mlm import make_scene, sample_posterior, score, unmix

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.mark.parametrize("snr", [20, 30, 40])
def test_intervals_hold_the_truth_nine_times_in_ten(snr):
    scene = make_scene(4, snr=snr)
    result = unmix(scene.cube, endmembers=scene.endmembers, uncertainty=True)
    assert accuracy.coverage(result, scene) == pytest.approx([0.9] * 4, abs=0.03)
    assert result.abundances_interval.min() >= 0 and result.abundances_interval.max() <= 1
    assert np.median(result.noise) == pytest.approx(scene.noise, rel=0.05)


def test_the_fast_errors_agree_with_the_sampler():
    scene = make_scene(3, (2000,), bands=50, snr=25)
    result = unmix(scene.cube, endmembers=scene.endmembers, uncertainty=True)
    draws = sample_posterior(scene.cube[:200], scene.endmembers, scene.noise, draws=640)
    ratio = result.abundances_std[:200] / np.sqrt(((draws.abundances - result.abundances[:200]) ** 2).mean(0))
    assert np.quantile(ratio, [0.05, 0.5, 0.95]) == pytest.approx([1, 1, 1], abs=0.2)
    assert np.median(draws.r_hat) < 1.1


@pytest.mark.parametrize("confidence", [0.9, 0.99])
def test_a_linear_scene_is_flagged_at_the_promised_rate(confidence):
    scene = make_scene(4, (80, 80), bands=100, max_probability=0)
    result = unmix(scene.cube, endmembers=scene.endmembers, uncertainty=True, confidence=confidence)
    assert result.scattering_significant.mean() == pytest.approx(1 - confidence, rel=0.35)


def test_the_endmembers_uncertainty_widens_a_blind_runs_errors(scene):
    blind = unmix(scene.cube, 3, uncertainty=True)
    known = unmix(scene.cube, endmembers=blind.endmembers, uncertainty=True)
    assert known.endmembers_std is None and (blind.abundances_std > known.abundances_std).all()


def test_the_endmembers_errors_are_of_the_right_size():
    ratios, held = [], []
    for seed in range(40, 45):
        scene = make_scene(3, (3000,), bands=50, snr=35, seed=seed)
        result = unmix(scene.cube, 3, uncertainty=True)
        order = accuracy.order(result, scene)
        ratios.append(accuracy.rms(result.endmembers_std) / accuracy.rms(result.endmembers[order] - scene.endmembers))
        held.append(accuracy.inside(scene.endmembers, result.endmembers_interval[order]).mean())
    assert 0.6 < np.median(ratios) < 2 and 0.7 < np.median(held) < 0.995


def test_weighting_by_the_noise_helps_where_it_is_not_white():
    scene, deviations = make_scene(4, (3000,), bands=80, snr=None, max_probability=0.7), np.resize([0.002, 0.02], 80)
    X = scene.cube + deviations * np.random.default_rng(0).normal(size=scene.cube.shape)
    plain, weighted = (unmix(X, endmembers=scene.endmembers, weight_bands=flag) for flag in (False, True))
    assert score(weighted, scene)["nmse_abundances"] < score(plain, scene)["nmse_abundances"] - 10
    np.testing.assert_allclose(weighted.noise, deviations, rtol=0.25)
