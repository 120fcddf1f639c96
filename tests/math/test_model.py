import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mlm import MultilinearMixture, mix
from torch_mlm._common.band_noise import band_variances
from torch_mlm._models.hapke import Hapke
from torch_mlm._models.projections import project_abundances


def test_mix_sums_all_the_bounces():
    E, A, P = torch.rand(3, 7).double(), torch.rand(5, 3).double().softmax(1), 0.9 * torch.rand(5, 1).double()
    series = sum((1 - P) * P**k * (A @ E) ** (k + 1) for k in range(400))
    torch.testing.assert_close(mix(E, A, P[:, 0]), series)
    torch.testing.assert_close(MultilinearMixture(E, A, P[:, 0])(), series)


def test_a_white_surface_stays_white_and_a_nan_in_p_shows():
    assert mix([[1.0]], [1.0], 1.0) == 1 and mix([[0.5]], [1.0], torch.nan).isnan()


def test_mix_broadcasts_endmembers_per_image():
    E, A, P = torch.rand(2, 1, 3, 7), torch.rand(2, 5, 3).softmax(2), torch.rand(2, 5)
    torch.testing.assert_close(mix(E, A, P)[1], mix(E[1, 0], A[1], P[1]))


def test_mix_refuses_endmembers_that_could_be_per_image_or_per_column():
    with pytest.raises(ValueError, match="from the front or from the back"):
        mix(torch.rand(4, 3, 7), torch.rand(4, 4, 4, 3), torch.rand(4, 4, 4))


@pytest.mark.parametrize("shapes", [((7, 3), (5, 3), (5,)), ((3, 7), (5, 3), (5, 1)), ((3, 7), (5, 3), (4,))])
@pytest.mark.parametrize("function", [mix, MultilinearMixture])
def test_wrong_shapes_are_shown(function, shapes):
    with pytest.raises(ValueError, match=r"\(5, 3\)"):
        function(*map(torch.rand, shapes))


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=9))
def test_no_vertex_is_nearer_than_the_projection(values):
    v = torch.tensor(values, dtype=torch.float64)
    a = project_abundances(v)
    assert a.min() >= 0 and abs(a.sum() - 1) < 1e-12
    assert ((torch.eye(len(v)) - a) @ (v - a)).max() < 1e-8


def test_albedo_inverts_hapkes_formula():
    w = torch.linspace(0, 1, 11).double()
    r = w / ((1 + 3**0.5 * (1 - w).sqrt()) * (1 + 2 * (1 - w).sqrt()))
    torch.testing.assert_close(Hapke((30, 0)).lower(w), r)
    torch.testing.assert_close(Hapke((30, 0)).lift(r), w)


def test_noise_is_estimated_per_band():
    rng, deviations = np.random.default_rng(0), np.geomspace(0.002, 0.01, 80)
    X = rng.dirichlet(np.ones(3), 4000) @ rng.random((3, 80)) + deviations * rng.normal(size=(4000, 80))
    np.testing.assert_allclose(band_variances(torch.from_numpy(X)).sqrt(), deviations, rtol=0.15)
