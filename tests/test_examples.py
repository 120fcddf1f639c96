"""The scripts that docs/networks.md points to."""

import runpy

import berlin_network
import pytest
from support import ROOT

from torch_mlm import make_scene


def example(name):
    return runpy.run_path(str(ROOT / "scripts" / "examples" / f"{name}.py"))


@pytest.mark.parametrize("name", ["bare_loop", "own_cnn"])
def test_the_loops_lower_their_loss(name):
    losses = example(name)["losses"]
    assert losses[-1] < losses[0] / 10


def test_learning_through_the_layer_halves_the_error_and_calibrate_does_better_still(data):
    errors = example("learn_through_layer")["errors_of"]("orchard_varied", seed=7)
    assert errors["calibrate"] < errors["multilinear"] < min(0.11, errors["as given"] / 2)


def test_an_unrolled_network_learns_to_halve_the_layers_error():
    unrolled = example("unrolled")
    scene = make_scene(3, (32, 32), bands=40, snr=20, layout="patches", seed=777)
    alone, _, trained = unrolled["errors_of"](unrolled["train"](steps=20, side=24), scene)
    assert trained < alone / 2


def test_the_ablation_shows_what_the_linear_model_costs():
    scores_of = example("linear_ablation")["scores_of"]
    scene = make_scene(4, (40, 40), bands=40, max_probability=0.7, seed=1)
    linear, multilinear = (scores_of(model, scene, seed=0)["rmse_abundances"] for model in ("linear", "multilinear"))
    assert multilinear < linear / 3


@pytest.mark.parametrize("with_decoder", [False, True])
def test_berlins_network_beats_guessing(data, with_decoder):
    assert berlin_network.mean_absolute_error(with_decoder, seed=0) < 0.11  # Guessing the mean gives 0.138.
