import pytest
import torch

from torch_mlm import make_scene, unmix
from torch_mlm.nn import UnmixingLayer


def noisy(shape=(12,), **options):
    scene = make_scene(3, shape, bands=9, snr=25, **options)
    return torch.tensor(scene.cube, requires_grad=True), torch.tensor(scene.endmembers, requires_grad=True)


@pytest.mark.parametrize("linear", [False, True])
def test_gradcheck_inside_and_on_the_boundary(linear):
    (X, E), layer = noisy(per_pixel=2, max_probability=0.3, targets=2), UnmixingLayer(linear)
    A, P = layer(X, E)
    assert (A == 0).any() and (P == 0).any() and ((A > 0).all(1) & ((P > 0) | linear)).any()
    assert torch.autograd.gradcheck(layer, (X, E, (0.5 + torch.rand_like(X)).requires_grad_()))


def test_images_have_their_own_endmembers():
    X, E = noisy((2, 2, 2), max_probability=0.8)
    each = torch.stack([E, 0.95 * E.flip(0)]).detach().requires_grad_()
    A, P = UnmixingLayer(dim=1)(X.movedim(-1, 1), each)
    for i in range(2):
        expected = unmix(X[i], endmembers=each[i], model="multilinear")
        torch.testing.assert_close(
            (A[i].movedim(0, -1), P[i]), (expected.abundances, expected.probability), rtol=0, atol=1e-6
        )
    assert torch.autograd.gradcheck(UnmixingLayer(), (X, each[:, None]))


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
