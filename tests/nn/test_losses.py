import math

import pytest
import torch

from torch_mlm.nn import reconstruction_error, simplex_volume, spectral_angle


def test_losses_match_their_definitions():
    x, y = torch.rand(2, 2, 6, 5).double()
    torch.testing.assert_close(spectral_angle(x, y, dim=1, reduction="none"), torch.cosine_similarity(x, y).acos())
    torch.testing.assert_close(reconstruction_error(x, y), torch.nn.functional.mse_loss(x, y))
    assert simplex_volume(torch.eye(4)) == pytest.approx(math.sqrt(4) / math.factorial(3))
    assert simplex_volume(torch.eye(40), log=True) == pytest.approx(math.log(math.sqrt(40) / math.factorial(39)))


@pytest.mark.parametrize("loss", [spectral_angle, reconstruction_error])
def test_a_mask_equals_leaving_pixels_or_bands_out(loss):
    x, y, mask = torch.rand(7, 5).requires_grad_(), torch.rand(7, 5), torch.arange(7) % 2 == 0
    found, expected = loss(x, y.where(mask[:, None], torch.nan), mask), loss(x[mask], y[mask])
    torch.testing.assert_close(*((value, torch.autograd.grad(value, x)) for value in (found, expected)))
    torch.testing.assert_close(loss(x, y, mask[:5]), loss(x[:, ::2], y[:, ::2]))


def test_gradients_are_finite_where_the_formulas_are_singular():
    x = torch.tensor([[0.3, 0.4], [0.3, 0.4], [0, 0]], requires_grad=True)
    for value in (spectral_angle(x, x.detach()), simplex_volume(x), reconstruction_error(x, x + 1, torch.zeros(3))):
        assert abs(value) < 1e-7 and torch.autograd.grad(value, x)[0].isfinite().all()
