import math

import pytest
import torch

from torch_mlm import MultilinearMixture
from torch_mlm.nn import MultilinearDecoder, SpectralEncoder, reconstruction_error, simplex_volume, spectral_angle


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


def test_every_pair_of_spectra_can_be_compared():
    E = torch.rand(3, 5)
    assert spectral_angle(E[:, None], E, reduction="none").diagonal().tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: spectral_angle(x, x.T), "do not match"),
        (lambda x: reconstruction_error(x, x, reduction="sum"), "Choose 'mean'"),
        (lambda x: simplex_volume(x[0]), "Expected endmembers"),
        (lambda x: simplex_volume(x, x[:, 0]), "one to a band"),
        (lambda x: MultilinearDecoder(x[0]), "Expected endmembers"),
        (lambda x: SpectralEncoder(5, context=1)(x), "rows and columns"),
        (lambda x: MultilinearMixture(x, torch.eye(3), parameters={"b": 0}), "no unknown 'b'"),
        (lambda x: MultilinearMixture(x, torch.eye(3), model="ppnm", parameters={"b": x}), r"b of shape \(3,\)"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.rand(3, 5))
