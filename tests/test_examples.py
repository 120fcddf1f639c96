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


def test_endmembers_learned_through_the_multilinear_layer_beat_the_linear_ones(data):
    errors_of = example("learn_through_layer")["errors_of"]
    given, learned = errors_of("multilinear", "orchard_varied", seed=7)
    _, linear = errors_of("linear", "orchard_varied", seed=7)
    assert learned < 0.13 and learned < given / 2 and learned < 0.9 * linear


def test_the_ablation_shows_what_the_linear_model_costs():
    scores_of = example("linear_ablation")["scores_of"]
    scene = make_scene(4, (40, 40), bands=40, max_probability=0.7, seed=1)
    linear, multilinear = (scores_of(model, scene, seed=0)["rmse_abundances"] for model in ("linear", "multilinear"))
    assert multilinear < linear / 3


@pytest.mark.parametrize("with_decoder", [False, True])
def test_berlins_network_beats_guessing(data, with_decoder):
    assert berlin_network.mean_absolute_error(with_decoder, seed=0) < 0.11  # Guessing the mean gives 0.138.
