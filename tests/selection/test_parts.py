"""The steps of selection and naming, each on a case whose answer is known."""

import numpy as np
import pytest
import torch

from torch_mlm import make_scene
from torch_mlm._methods.known.stepwise import Revision, fit_sample
from torch_mlm._methods.likeness import GOOD, likeness
from torch_mlm._models import LINEAR, MULTILINEAR
from torch_mlm._solvers.subsets import expected_gains

LIBRARY = torch.tensor(make_scene(12, (1,), bands=40).endmembers)


def pixels_of(rows, **options):
    return torch.tensor(make_scene(endmembers=LIBRARY[rows].numpy(), shape=(120,), snr=45, **options).cube)


def test_under_the_linear_model_an_expected_gain_is_the_true_one():
    X = torch.tensor([[0.4, 0.4, 0.2]]).double() @ LIBRARY[:3]
    fit = fit_sample(X, LIBRARY[:2], LINEAR)
    gains = expected_gains(LIBRARY, fit.fitted, fit.residuals, LIBRARY[None, :2], nonlinear=False)[0]
    assert gains[2] == pytest.approx(fit.total_loss, rel=1e-3) and gains.argmax() == 2
    assert gains[:2].max() < 1e-3 * gains[2]


def test_a_revision_exchanges_adds_and_drops():
    X = pixels_of([1, 4, 7], max_probability=0.5)
    wrong_one = Revision(X, LIBRARY, MULTILINEAR, [1, 4, 9])
    wrong_one.exchange()
    too_few = Revision(X, LIBRARY, MULTILINEAR, [1, 4])
    too_few.grow(most=6, variance=1e-3)
    too_many = Revision(X, LIBRARY, MULTILINEAR, [0, 1, 4, 7, 11])
    too_many.prune()
    assert wrong_one.rows == too_few.rows == too_many.rows == [1, 4, 7]


def test_a_spectrum_that_a_few_pixels_need_is_not_dropped():
    X = pixels_of([1, 4], model="linear").repeat(8, 1)
    X[:3] = 0.99 * X[:3] + 0.01 * LIBRARY[7]
    noise = float((X - fit_sample(X, LIBRARY[[1, 4]], LINEAR).fitted)[3:].std())
    X[:3] += 10 * noise * torch.nn.functional.normalize(LIBRARY[7] - X[:3])
    revision = Revision(X, LIBRARY, LINEAR, [1, 4, 7, 10])
    revision.prune()
    assert revision.rows == [1, 4, 7]


def test_a_name_follows_features_through_a_slope_and_a_gap_and_needs_half_the_bands():
    nm = np.linspace(1000, 2400, 300)
    mineral, other = (0.6 - 0.2 * np.exp(-(((nm - centre) / 25) ** 2)) for centre in (2200, 2330))
    library = np.array([mineral, mineral, mineral, other])
    library[1, 40:70] = np.nan
    library[2, :200] = np.nan
    found = likeness((0.5 * mineral * np.linspace(0.6, 1.4, 300))[None], library, nm)
    assert found.scores[0, :2].min() > 0.95 and found.scores[0, 2] == 0 and found.scores[0, 3] < GOOD
    assert likeness(mineral[None], library, nm).angles[0, :3] == pytest.approx(0, abs=1e-3)
