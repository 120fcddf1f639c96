"""What the solvers say of input that they cannot use."""

import numpy as np
import pytest
import torch

from torch_mlm import (
    InputError,
    MaterialSearch,
    MinibatchBCD,
    MultilinearMixture,
    ProjectedBCD,
    fcls,
    make_scene,
    sample_posterior,
    unmix,
    vca,
)

SCENE = make_scene(3, (4,), bands=10)
X, E = SCENE.cube, SCENE.endmembers


def mixture(pixels=4):
    return MultilinearMixture(E, SCENE.abundances[:pixels])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fcls(X, E.T), r"not \(4, 10\) and \(10, 3\)"),
        (lambda: vca(X, 5), "Ask for 1 to 4"),
        (lambda: sample_posterior(X, E, 0.01, draws=0), "draws is 0"),
        (lambda: sample_posterior(X, E, [0.01, 0.01]), r"noise \(\) or \(bands,\)"),
        (lambda: sample_posterior(X * np.nan, E, 0.01), "must be finite"),
        (lambda: sample_posterior(X, E, 0.0), "above 0 in every band"),
        (lambda: make_scene(3, (4,), model="shadow"), "needs the bands' wavelengths"),
        (lambda: make_scene(3, (4,), hapke=30), "two angles"),
        (lambda: ProjectedBCD(mixture(), X, held=4), "held is 4"),
        (lambda: MaterialSearch(mixture(), X, finder="ppi"), "Choose one of auto, pure"),
        (lambda: MaterialSearch(mixture().requires_grad_(False), X).step(), "E is frozen"),
        (lambda: MaterialSearch(mixture(2), X[:2]).step(), "3 endmembers cannot be learned"),
        (lambda: MinibatchBCD(torch.tensor(E), memory=1), "memory is 1"),
        (lambda: MinibatchBCD(torch.tensor(E), held=4), "held is 4"),
        (lambda: MinibatchBCD(torch.tensor(E)).step(X.T), r"pixels \(..., 10\)"),
    ],
)
def test_a_bad_value_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ProjectedBCD(mixture(), X, penalty=0.1), "function of the model"),
        (lambda: MinibatchBCD(E), "as a tensor or a parameter"),
        (lambda: MinibatchBCD(torch.tensor(E)).step([X, X, X]), "has 3 parts"),
    ],
)
def test_a_wrong_type_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_an_unknown_back_end_is_named(monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "gpu")
    with pytest.raises(InputError, match="Set it to auto, fused, torch"):
        unmix(X, endmembers=E)
