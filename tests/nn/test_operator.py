"""Every derivative of a solve against finite differences, and the solve under torch's transforms and tracers."""

import gc
import io

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from torch_mlm import InputError, MixingModel, Unknown, make_scene
from torch_mlm._solvers import operator
from torch_mlm.nn import UnmixingLayer


class Veiled(MixingModel):
    """Each pixel has its own amount of a haze whose spectrum is learned."""

    unknowns = {"amount": Unknown(-1.0, 1.0, 0.1)}

    def __init__(self, bands=9):
        self.haze = torch.nn.Parameter(torch.linspace(0.3, 0.0, bands, dtype=torch.float64))

    def forward(self, E, A, amount):
        return A @ E + amount.unsqueeze(-1) * self.haze


def inputs(n=4):
    """Pixels, endmembers, weights, a prior and its strength. Some optima lie on a bound."""
    scene = make_scene(3, (n,), bands=9, snr=25, max_probability=0.5, per_pixel=2)
    others = 0.5 + torch.rand(n, 9), torch.randn(n, 3), 0.003 * (1 + torch.rand(n))
    return tuple(
        torch.as_tensor(values).double().requires_grad_() for values in (scene.cube, scene.endmembers, *others)
    )


def solver(layer):
    return lambda X, E, W, prior, strength: layer(X, E, W, prior=prior, strength=strength)[0]


def differences(function, x, step=1e-5):
    """(outputs..., inputs) for a vector x."""
    moves = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(function(x + move) - function(x - move)) / (2 * step) for move in moves], -1)


@pytest.mark.parametrize("model", ["multilinear", "linear", "hapke", "scaled", "gbm"])
def test_first_and_second_derivatives_by_every_input(model):
    solve, given = solver(UnmixingLayer(model=model)), inputs()
    assert gradcheck(
        solve, given, fast_mode=True, check_forward_ad=True, check_batched_grad=True, check_batched_forward_grad=True
    )
    assert gradgradcheck(solve, given, fast_mode=True, check_fwd_over_rev=True, check_batched_grad=True)


def test_the_same_with_endmembers_for_each_image():
    X, E, *_ = inputs()
    each = torch.stack([E, 0.95 * E.flip(0)]).detach().unsqueeze(1).requires_grad_()
    given = X.detach().view(2, 2, 9).requires_grad_(), each
    assert gradcheck(UnmixingLayer(), given, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(UnmixingLayer(), given, fast_mode=True)


def test_the_same_by_a_models_parameter():
    layer = UnmixingLayer(model=Veiled())
    X, E, *_ = inputs()

    def solve(haze):
        return torch.func.functional_call(layer, {"mixing.haze": haze}, (X, E))[0]

    haze = layer.mixing.haze.detach()
    assert gradgradcheck(solve, [haze.clone().requires_grad_()], fast_mode=True)
    expected = differences(solve, haze)
    for jacobian in (jacrev, jacfwd):
        torch.testing.assert_close(jacobian(solve)(haze), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("grad_mode", [True, False])
def test_transforms_nest_in_any_order(grad_mode):
    scene = make_scene(3, (1,), bands=9, max_abundance=0.5, max_probability=0.8)
    x, E = torch.tensor(scene.cube[0]), torch.tensor(scene.endmembers)

    def first(x):
        return UnmixingLayer()(x, E)[0][0]

    slope, curvature = differences(first, x), differences(grad(first), x)
    assert curvature.abs().max() > 1
    with torch.set_grad_enabled(grad_mode):
        for transform in (grad, jacrev, jacfwd):
            torch.testing.assert_close(transform(first)(x), slope, rtol=1e-5, atol=1e-6)
        for outer, inner in [(jacfwd, jacfwd), (jacrev, jacfwd), (jacfwd, jacrev), (jacrev, jacrev)]:
            torch.testing.assert_close(outer(inner(first))(x), curvature, rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(jacrev(hessian(first))(x), differences(hessian(first), x), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("mapped", range(5))
def test_vmap_equals_a_loop_for_values_and_for_each_members_gradients(mapped):
    solve, given = solver(UnmixingLayer()), [values.detach() for values in inputs()]
    members = [[*given[:mapped], factor * given[mapped], *given[mapped + 1 :]] for factor in (1, 0.9)]
    given[mapped] = torch.stack([member[mapped] for member in members], 1)
    dims = tuple(1 if number == mapped else None for number in range(5))
    gradients = grad(lambda *values: solve(*values).square().sum(), (0, 1, 2, 3, 4))
    torch.testing.assert_close(vmap(solve, dims)(*given), torch.stack([solve(*member) for member in members]))
    expected = tuple(map(torch.stack, zip(*(gradients(*member) for member in members), strict=True)))
    torch.testing.assert_close(vmap(gradients, dims)(*given), expected)


class Proximal(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.layer = UnmixingLayer(model=model)

    def forward(self, X, E, W, prior, strength):
        return self.layer(X, E, W, prior=prior, strength=strength)[0]


@pytest.mark.parametrize("model", ["multilinear", Veiled])
def test_a_compiled_and_an_exported_graph_give_the_same_values_and_gradients(model):
    network, given = Proximal(model), inputs()

    def outcome(module):
        A = module(*given)
        return A, torch.autograd.grad(A.square().sum(), [*given, *module.parameters()])

    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    for module in (compiled, torch.export.export(network, given).module()):
        torch.testing.assert_close(outcome(module), outcome(network))


@pytest.mark.parametrize("jacobian", [jacfwd, jacrev])
def test_a_compiled_transform_is_right_or_refused(jacobian):
    X, E = (values.detach() for values in inputs()[:2])
    layer = UnmixingLayer()
    slopes = jacobian(lambda at: layer(at, E)[0])
    with pytest.raises(RuntimeError, match="has only its gradient|WITH_EXCEPT_START"):  # The second is torch 2.6's.
        torch.compile(slopes, fullgraph=True, backend="eager")(X)
    torch.testing.assert_close(torch.compile(slopes, backend="eager")(X), slopes(X))
    torch.compiler.reset()


def test_an_exported_graph_keeps_a_users_model_alive_and_names_it_in_another_process():
    X, E, *_ = inputs()
    file = io.BytesIO()
    torch.export.save(torch.export.export(UnmixingLayer(model=Veiled()), (X, E)), file)
    gc.collect()
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    torch.testing.assert_close(loaded(X, E), UnmixingLayer(model=Veiled())(X, E))
    with pytest.raises(NotImplementedError, match="only its gradient"):
        jacfwd(loaded)(X, E)
    operator.model_of.cache_clear()
    operator._USERS_MODELS.clear()
    with pytest.raises(InputError, match="needs the mixing model Veiled"):
        loaded(X, E)


def test_a_users_model_is_solved_in_inference_mode_and_under_checkpointing():
    layer, (X, E, *_) = UnmixingLayer(model=Veiled()), inputs()
    A, _ = layer(X, E)
    with torch.inference_mode():
        assert torch.equal(layer(X.clone(), E.clone())[0], A)
    again, _ = torch.utils.checkpoint.checkpoint(layer, X, E, use_reentrant=False)
    torch.testing.assert_close(*(torch.autograd.grad(found[:, 0].sum(), E) for found in (again, A)))
