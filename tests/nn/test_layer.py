import pytest
import torch
from scipy.optimize import minimize

from torch_mlm import make_scene, mix, unmix
from torch_mlm.nn import MultilinearDecoder, UnmixingLayer, reconstruction_error, spectral_angle


def noisy(shape=(12,), **options):
    scene = make_scene(3, shape, bands=9, snr=25, **options)
    return torch.tensor(scene.cube, requires_grad=True), torch.tensor(scene.endmembers, requires_grad=True)


@pytest.mark.parametrize("linear", [False, True])
def test_gradcheck_inside_and_on_the_boundary(linear):
    (X, E), layer = noisy(per_pixel=2, max_probability=0.3, targets=2), UnmixingLayer(linear)
    A, P = layer(X, E)
    assert (A == 0).any() and (P == 0).any() and ((A > 0).all(1) & ((P > 0) | linear)).any()
    assert torch.autograd.gradcheck(layer, (X, E, (0.5 + torch.rand_like(X)).requires_grad_()), fast_mode=True)


def test_images_have_their_own_endmembers():
    X, E = noisy((2, 2, 2), max_probability=0.8)
    each = torch.stack([E, 0.95 * E.flip(0)]).detach().requires_grad_()
    A, P = UnmixingLayer(dim=1)(X.movedim(-1, 1), each)
    for i in range(2):
        expected = unmix(X[i], endmembers=each[i], model="multilinear")
        torch.testing.assert_close(
            (A[i].movedim(0, -1), P[i]), (expected.abundances, expected.probability), rtol=0, atol=1e-6
        )
    assert torch.autograd.gradcheck(UnmixingLayer(), (X, each[:, None, None]), fast_mode=True)


def test_weights_mask_bands_and_pixels_even_where_they_are_nan():
    (X, E), weights = noisy(), torch.ones(12, 9)
    weights[:, 4], weights[0] = 0, 0
    holed = torch.where(weights > 0, X, torch.nan).index_fill(0, torch.tensor(1), torch.nan)
    A, _ = UnmixingLayer()(holed, E, weights)
    kept = [0, 1, 2, 3, 5, 6, 7, 8]
    expected, _ = UnmixingLayer()(X[2:, kept], E[:, kept])
    torch.testing.assert_close(A[2:], expected)
    assert A[0].tolist() == [1 / 3] * 3 and A[1].isnan().all()
    torch.testing.assert_close(*(torch.autograd.grad(a[:, 0].nansum(), (X, E)) for a in (A, expected)))


def test_black_pixels_and_duplicate_spectra_have_finite_gradients():
    X, E = (t.detach().float() for t in noisy())
    X[0], E[1] = 0, E[0]
    A, P = UnmixingLayer()(X.requires_grad_(), E.requires_grad_())
    assert all(g.isfinite().all() for g in torch.autograd.grad(A[:, 2].sum() + P.sum(), (X, E)))


def test_what_is_kept_for_backward_does_not_grow_with_the_steps():
    def kept(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            UnmixingLayer(max_steps=steps, tol=0)(*noisy())
        return sum(sizes)

    assert 0 < kept(2) == kept(100)


def test_meta_half_and_empty_inputs():
    X, E = noisy()
    for target in ("meta", torch.bfloat16):
        x, e = X.detach().to(target).requires_grad_(), E.to(target)
        A, _ = UnmixingLayer()(x, e)
        (gradient,) = torch.autograd.grad(A[:, 0].sum(), x)
        assert (A.shape, A.dtype, A.device, gradient.shape) == ((12, 3), x.dtype, x.device, x.shape)
    assert UnmixingLayer()(X[:0], E)[0].shape == (0, 3)


def test_wrong_shapes_are_shown():
    X, E = noisy((9,))
    with pytest.raises(ValueError, match=r"\(9, 9\) and \(9, 3\)"):
        UnmixingLayer()(X, E.T)
    with pytest.raises(ValueError, match=r"unclear how weights \(9,\)"):
        UnmixingLayer()(X, E, torch.ones(9))


def test_negative_weights_are_refused():
    with pytest.raises(ValueError, match="least is -1"):
        UnmixingLayer()(*noisy(), -torch.ones(9))


def test_a_black_pixel_passes_no_gradient():
    X, E = noisy()
    X = X.detach().index_fill(0, torch.tensor(0), 1e-9).requires_grad_()
    (gradient,) = torch.autograd.grad(UnmixingLayer()(X, E)[0][:, 0].sum(), X)
    assert not gradient[0].any() and gradient[1:].any()


@pytest.mark.parametrize("leading", [(), (2, 1), (2, 6)])
@pytest.mark.parametrize("model", ["multilinear", "hapke", "gbm"])
def test_nan_in_endmembers_shows_in_the_pixels_that_use_them_and_spoils_no_others(leading, model):
    X, E = noisy((2, 6))
    spectra = E.detach().repeat(*leading, 1, 1)
    spectra.view(-1)[0] = torch.nan
    layer = UnmixingLayer(model=model)
    A, _ = layer(X, spectra.requires_grad_())
    is_hit = spectra.isnan().any(-1).any(-1).expand(2, 6)
    torch.testing.assert_close(A, layer(X, E)[0].masked_fill(is_hit.unsqueeze(-1), torch.nan), equal_nan=True)
    assert torch.autograd.grad(A[..., 0].nansum(), X)[0].isfinite().all()
    assert layer(X, spectra, (torch.arange(9) > 0).float())[0].isfinite().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda X, E, A: UnmixingLayer()(X, E),
        lambda X, E, A: UnmixingLayer(dim=2)(X.movedim(-1, 2), E),
        lambda X, E, A: UnmixingLayer()(X, E[0], prior=A, strength=torch.ones(4)),
        lambda X, E, A: MultilinearDecoder(E)(A, A[..., 0]),
        lambda X, E, A: MultilinearDecoder(E[0])(A, A[:, 0, 0, 0]),
        lambda X, E, A: spectral_angle(X, X[:, 0, 0]),
        lambda X, E, A: reconstruction_error(X.movedim(-1, 1), X[:, 0, 0], dim=1),
    ],
)
def test_a_value_for_each_image_is_never_taken_for_one_to_each_column(call):
    with pytest.raises(ValueError, match="unclear"):
        call(torch.rand(4, 4, 4, 9), torch.rand(4, 3, 9), torch.rand(4, 4, 4, 3))


@pytest.mark.parametrize("model", ["multilinear", "linear"])
def test_the_proximal_solve_matches_scipy(each_back_end, model):
    X, E = (values.detach() for values in noisy((6,)))
    prior, strength = torch.randn(6, 3).double(), torch.logspace(-3, 2, 6).double()
    A, P = UnmixingLayer(model=model)(X, E, prior=prior, strength=strength)
    for x, centre, rho, a, p in zip(X, prior, strength, A, P, strict=True):

        def loss(z, x=x, centre=centre, rho=rho):
            z = torch.as_tensor(z)
            return float((mix(E, z[:3], z[3]) - x).square().sum() + rho * (z[:3] - centre).square().sum())

        bounds = [(0, 1)] * 3 + [(0, 0.999 * (model != "linear"))]
        summed = {"type": "eq", "fun": lambda z: z[:3].sum() - 1}
        best = minimize(loss, [1 / 3] * 3 + [0], bounds=bounds, constraints=summed, tol=1e-13)
        torch.testing.assert_close(torch.cat([a, p[None]]), torch.tensor(best.x), rtol=0, atol=1e-4)


def test_a_prior_fills_in_pixels_without_weight_and_black_ones_and_is_idle_without_strength():
    X, E = noisy((4,))
    X = X.detach().index_fill(0, torch.tensor(1), 0)
    prior = torch.tensor([[0.2, 0.3, 0.5]] * 2 + [[torch.nan] * 3] * 2).double().requires_grad_()
    A, P = UnmixingLayer()(X, E, torch.tensor([0.0, 1, 1, 1]), prior=prior, strength=torch.tensor([1.0, 1, 0, 1]))
    torch.testing.assert_close(A[:3], torch.cat([prior[:2], UnmixingLayer()(X[2:3], E)[0]]))
    assert P[0] == 0 and A[3].isnan().all()
    (gradient,) = torch.autograd.grad(A[:3, 0].sum(), prior)
    torch.testing.assert_close(gradient, torch.tensor([[2, -1, -1]] * 2 + [[0, 0, 0]] * 2).double() / 3)


def test_a_prior_is_laid_out_as_the_abundances_are():
    X, E = noisy((3, 3, 3))
    prior, strength = torch.rand(3, 3, 3, 3), torch.rand(3, 3, 3)
    expected, _ = UnmixingLayer()(X, E, prior=prior, strength=strength)
    for rho in (strength, strength.unsqueeze(1)):
        found, _ = UnmixingLayer(dim=1)(X.movedim(-1, 1), E, prior=prior.movedim(-1, 1), strength=rho)
        torch.testing.assert_close(found.movedim(1, -1), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"prior": torch.ones(3)}, "go together"),
        ({"strength": 1.0}, "go together"),
        ({"prior": torch.ones(12), "strength": 1}, r"Expected a prior \(3,\)"),
        ({"prior": torch.ones(5, 3), "strength": 1}, r"prior's values \(5, 3\)"),
        ({"prior": torch.ones(3), "strength": -1}, "0 or more"),
        ({"prior": torch.ones(3), "strength": torch.inf}, "finite"),
    ],
)
def test_a_prior_that_makes_no_sense_is_explained(given, message):
    with pytest.raises(ValueError, match=message):
        UnmixingLayer()(*noisy(), **given)


def test_gradients_hold_in_dark_pixels_where_one_abundance_has_a_negative_curvature():
    scene = make_scene(4, (400,), bands=30, snr=None)
    E, A0 = torch.tensor(scene.endmembers), torch.tensor(scene.abundances)
    X = mix(E, A0, torch.tensor(0.998)) + 0.03 * torch.randn(400, 30)
    strength = torch.tensor([0.0, 1e-3, 1e-3, 1e-3]).double()

    def second(prior):
        return UnmixingLayer()(X, E, prior=prior, strength=strength)[0][:, 1]

    move = 1e-5 * torch.randn_like(A0)
    (gradient,) = torch.autograd.grad(second(A0.requires_grad_()).sum(), A0)
    expected = (second(A0 + move) - second(A0 - move)).detach() / 2
    assert gradient.abs().max() < 10
    torch.testing.assert_close((gradient * move).sum(1), expected, rtol=0.01, atol=1e-7)
