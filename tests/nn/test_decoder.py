import copy
import io

import pytest
import torch
from support import assert_feasible
from torch import nn

from torch_mlm import mix
from torch_mlm.nn import MixtureHead, MultilinearDecoder, SpectralEncoder


class Network(nn.Module):
    def __init__(self, context=0, dim=-1):
        super().__init__()
        self.encoder, self.head = SpectralEncoder(20, 8, context, dim), MixtureHead(8, 3, dim)
        self.decoder = MultilinearDecoder(torch.rand(3, 20), dim)

    def forward(self, spectra):
        return self.decoder(*self.head(self.encoder(spectra)))


def test_channels_first_with_endmembers_per_image():
    E, A, P = torch.rand(4, 4, 4), torch.rand(4, 4, 4, 4).softmax(1), torch.rand(4, 4, 4)
    expected = torch.stack([mix(e, a.movedim(0, -1), p).movedim(-1, 0) for e, a, p in zip(E, A, P, strict=True)])
    torch.testing.assert_close(MultilinearDecoder(E, dim=1)(A, P), expected)
    torch.testing.assert_close(MultilinearDecoder(E[0], dim=-3)(A, P, E[:, None, None]), expected)


@pytest.mark.parametrize("make", [torch.optim.SGD, torch.optim.Adam, torch.optim.RMSprop])
def test_endmembers_reach_the_bounds_and_leave_them(make):
    decoder, A, P = MultilinearDecoder(torch.rand(2, 2)), torch.eye(2), torch.zeros(2)
    for target, lr in ((torch.tensor([-50.0, 50]), 10), (torch.tensor([0.4, 0.6]), 0.02)):
        optimizer = make(decoder.parameters(), lr)
        for _ in range(200):
            optimizer.zero_grad()
            (decoder(A, P) - target).square().sum().backward()
            optimizer.step()
            assert_feasible(decoder.endmembers, A, P)
        torch.testing.assert_close(decoder.endmembers, target.clamp(0, 1).expand(2, 2), rtol=0, atol=0.02 * (lr < 1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_values_and_gradients_stay_finite_at_the_corners(dtype, autocast):
    decoder = MultilinearDecoder(torch.tensor([0, 0.5, 1 - 1e-6, 1]).expand(3, 4))
    A, P = torch.full((4, 3), 1 / 3, dtype=dtype), torch.tensor([0, 0.999, 1 - 1e-7, 1], dtype=dtype)
    with torch.autocast("cpu", enabled=autocast):
        X = decoder(A.requires_grad_(), P.requires_grad_())
    assert X.min() >= 0 and X.max() <= 1
    assert all(g.isfinite().all() for g in torch.autograd.grad(X.sum(), (A, P, decoder.weight)))


def test_the_head_is_valid_for_any_features():
    with torch.autocast("cpu"):
        A, P = MixtureHead(5, 4)(torch.randn(50, 5) * torch.logspace(-3, 6, 50)[:, None])
    assert_feasible([0.0], A, P)


@pytest.mark.parametrize(("context", "dim"), [(0, -1), (1, -3)])
def test_compile_export_and_vmap_agree_with_eager(context, dim):
    network, X = Network(context, dim), torch.rand(2, 5, 6, 20).movedim(-1, dim)
    expected, compiled = network(X), torch.compile(network, fullgraph=True, backend="aot_eager")(X)
    for found in (compiled, torch.export.export(network, (X,)).module()(X), torch.func.vmap(network)(X)):
        torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(Y.sum(), network.decoder.weight) for Y in (compiled, expected)))
    torch.testing.assert_close(
        *(
            grad(X)
            for grad in (
                torch.func.grad(lambda x: network(x).sum()),
                lambda x: torch.autograd.grad(network(x.requires_grad_()).sum(), x)[0],
            )
        )
    )


def test_modules_move_and_round_trip():
    network, other, X, buffer = Network(1), Network(1), torch.rand(9, 9, 20), io.BytesIO()
    network.encoder.calibrate(X)
    torch.save(network.state_dict(), buffer)
    other.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    assert torch.equal(other(X), network(X))
    for target in (torch.float64, torch.bfloat16, "meta"):
        found = copy.deepcopy(network).to(target)(X.to(target))
        assert (found.dtype, found.device) == (X.to(target).dtype, X.to(target).device)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: MultilinearDecoder(torch.rand(3, 9))(X, X[:, 0]),
        lambda X: MultilinearDecoder(torch.rand(2, 5, 3, 9), dim=1)(X, X[:, 0]),
        lambda X: MixtureHead(3, 2)(X),
        lambda X: SpectralEncoder(3)(X),
    ],
)
def test_channels_are_never_guessed(call):
    with pytest.raises(ValueError, match=r"\(2, 3, 5, 7\)"):
        call(torch.rand(2, 3, 5, 7))


def test_endmembers_on_another_scale_and_missing_unknowns_are_refused():
    with pytest.raises(ValueError, match="reflectance, 0 to 1"):
        MultilinearDecoder(100 * torch.rand(3, 9))
    with pytest.raises(ValueError, match=r"needs the unknowns \['probability'\]"):
        MultilinearDecoder(torch.rand(3, 9))(torch.rand(3))
