"""A user's mixing model that has parameters of its own."""

import copy

import pytest
import torch
from torch import nn

from torch_mlm import GaussNewton, MixingModel, MultilinearMixture, make_scene
from torch_mlm.nn import MultilinearDecoder, UnmixingLayer

SCENE = make_scene(3, (20,), bands=12, snr=None, model="linear")
E, A = torch.tensor(SCENE.endmembers).float(), torch.tensor(SCENE.abundances).float()
HOLDERS = [
    lambda model: UnmixingLayer(model=model),
    lambda model: MultilinearDecoder(E, model=model),
    lambda model: MultilinearMixture(E, A, model=model),
]


class Gain(MixingModel):
    def __init__(self, gain=1.0):
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, E, A):
        return self.gain * (A @ E)


class Corrected(MixingModel):
    """`nn.Linear` refuses the float64 in which the CPU solves."""

    def __init__(self):
        self.correction = nn.Linear(12, 12)

    def forward(self, E, A):
        return A @ E + 0.01 * self.correction(A @ E)


def test_a_parameter_is_learned_through_the_layer():
    model = Gain()
    layer = UnmixingLayer(model=model)
    optimizer = torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (layer(0.8 * A @ E, E)[0] - A).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert model.gain.item() == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("holder", HOLDERS)
def test_the_users_own_object_is_saved_moved_and_copied(holder):
    model = Gain(0.7)
    module, other = holder(model), holder(Gain())
    assert module.mixing is model
    assert [name for name in module.state_dict() if "gain" in name] == ["mixing.gain"]
    other.load_state_dict(module.state_dict())
    assert other.mixing.gain == model.gain
    copied = copy.deepcopy(module).double()
    assert (model.gain.dtype, copied.mixing.gain.dtype) == (torch.float32, torch.float64)
    assert list(copied.physics.parameters()) == [copied.mixing.gain]


def test_only_an_older_releases_checkpoint_may_lack_the_parameter():
    decoder = MultilinearDecoder(E, model=Gain(0.7))
    saved = decoder.state_dict()
    del saved["mixing.gain"]
    with pytest.raises(RuntimeError, match="mixing.gain"):
        decoder.load_state_dict(saved)
    saved._metadata[""]["version"] = 1
    decoder.load_state_dict(saved)
    assert decoder.mixing.gain.item() == pytest.approx(0.7)


def test_a_model_with_a_float32_network_is_solved():
    model = Corrected()
    X = model(E, A).detach()
    found, _ = UnmixingLayer(model=model)(X, E)
    torch.testing.assert_close(found, A, rtol=0, atol=1e-4)
    found[:, 0].sum().backward()
    assert model.correction.weight.grad.any()
    mixture = MultilinearMixture(E, torch.full_like(A, 1 / 3), model=model)
    GaussNewton(mixture, X).step()
    torch.testing.assert_close(mixture.A.data, A, rtol=0, atol=1e-4)
