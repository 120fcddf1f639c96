"""The noise that a fit's residuals show, against the noise that was added."""

import numpy as np
import pytest
import torch

from torch_mlm import make_scene
from torch_mlm._models import MULTILINEAR
from torch_mlm._solvers.noise import band_of_product, measure_noise, multiply
from torch_mlm._solvers.pixels import solve_pixels
from torch_mlm._solvers.problem import Problem

SCENE = make_scene(5, (2000,), bands=40, snr=None, max_probability=0.7)
WHITE = np.random.default_rng(0).normal(0, 0.002, (2000, 41))


def measured(added):
    """The `Noise`, and the pixels that it was measured on."""
    X = torch.tensor(SCENE.cube + added)
    problem = Problem(MULTILINEAR, X, torch.tensor(SCENE.endmembers))
    fit = solve_pixels(problem, curvature=True)
    return measure_noise(problem, fit, fit.z > 0), X


def test_white_noise_stays_white_despite_what_the_fit_absorbs_and_some_foreign_pixels():
    added = WHITE[:, 1:].copy()
    added[:40] *= 20
    noise, X = measured(added)
    assert not noise.is_correlated and noise.growth[1] == 0
    np.testing.assert_allclose(noise.banded[0] * noise.gain(X).mean(), 0.002**2, rtol=0.05)


def test_each_band_gets_its_own_variance():
    scales = np.linspace(1, 2, 40)
    noise, X = measured(WHITE[:, 1:] * scales)
    np.testing.assert_allclose(noise.banded[0] * noise.gain(X).mean(), (0.002 * scales) ** 2, rtol=0.15)


def test_noise_that_grows_with_brightness_is_followed():
    brightness = SCENE.cube.mean(1)
    noise, X = measured(WHITE[:, 1:] * np.sqrt(brightness)[:, None])
    np.testing.assert_allclose(noise.gain(X) * noise.banded.mean(), 0.002**2 * brightness, rtol=0.1)


def test_noise_that_neighbouring_bands_share_is_found():
    noise, X = measured(WHITE[:, 1:] + WHITE[:, :-1])
    by_lag = noise.banded[:3, :-2].mean(1) * noise.gain(X).mean() / 0.002**2
    assert by_lag.tolist() == pytest.approx([2, 1, 0], abs=0.1)
    assert (1 / noise.weights / noise.banded[0]).median() == pytest.approx(2, abs=0.2)
    assert noise.dimensions(5) == pytest.approx(35 / 1.5, rel=0.05)


def test_banded_products_match_dense_ones_across_blocks():
    rows, vectors = torch.randn(2, 7, 300).double()
    dense = (rows.T @ rows).triu(-3).tril(3)
    banded = band_of_product(rows, rows, 4)
    torch.testing.assert_close(banded[2, :-2], dense.diagonal(2))
    torch.testing.assert_close(multiply(banded, vectors), vectors @ dense)
