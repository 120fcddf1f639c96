"""What is found must not hang on how much of each cover a scene has."""

from functools import cache, partial
from types import SimpleNamespace

import accuracy
import blind_bed
import boards
import numpy as np
import public_data
import pytest
import torch

from torch_mlm import make_scene, unmix
from torch_mlm._methods.blind.count import count_endmembers
from torch_mlm._methods.blind.even import by_cover, by_region, components, drawn
from torch_mlm._methods.blind.judge import Judge
from torch_mlm._models import MULTILINEAR

pytestmark = pytest.mark.usefixtures("compiled")


@cache
def half_of(name):
    """Every other row of a real scene, and its result."""
    scene = public_data.real(name)
    return scene.cube[::2], unmix(scene.cube[::2], len(scene.endmembers), model="multilinear")


@pytest.mark.parametrize("name", ["Samson", "Jasper Ridge"])
def test_repeating_a_part_ten_times_hardly_moves_the_spectra(data, name):
    cube, once = half_of(name)
    pixels = cube.reshape(-1, cube.shape[-1])
    part = np.tile(pixels[: len(pixels) // 6], (10, 1))
    part += np.random.default_rng(0).normal(0, 0.001, part.shape)  # Exact copies would count once anyway.
    repeated = unmix(np.r_[pixels, part], len(once.endmembers), model="multilinear")
    assert accuracy.angles_to(repeated, once).mean() < 1.5


def test_wild_bands_are_named_and_cost_nothing(data):
    _, clean = half_of("Samson")
    result = unmix(blind_bed.with_wild_bands(public_data.real("Samson")).cube[::2], 3, model="multilinear")
    assert result.bands_used.sum() == 152 and "109-111,129. They were left out" in " ".join(result.notes)
    assert accuracy.rms(np.sort(result.abundances) - np.sort(clean.abundances)) < 0.03


def test_a_cover_weighs_about_the_same_when_it_is_ten_times_as_common():
    def share(count):
        X = torch.cat([torch.rand(1000, 5) * 0.1, 0.6 + torch.rand(count, 5) * 0.1]).double()
        X = X[torch.randperm(len(X))]
        return float((X[drawn(by_region(components(X, 3)), 2000), 0] > 0.5).double().mean())

    assert share(10_000) == pytest.approx(share(1000), abs=0.12)
    A = torch.eye(2)[[0] * 90 + [1] * 10]
    assert float(by_cover(A) @ A[:, 1] / by_cover(A).sum()) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("seed", [30, 31, 32])
def test_one_large_field_does_not_draw_the_spectra(data, seed):
    board = boards.scoreboard()
    assert board.blind_error(board.field(np.random.default_rng(seed))) < 0.04


@pytest.mark.parametrize(("family", "limit"), [("real: urban", 0.21), ("real: Jasper", 0.1)])
def test_a_window_has_its_rare_material_found_and_counted(data, family, limit):
    board = boards.scoreboard()
    case = next(case for case in board.blind_cases(30) if case.family == family)
    assert board.blind_error(case) < limit
    assert count_endmembers(torch.tensor(case.cube).flatten(0, 1), MULTILINEAR, 0).m == 4


def test_a_rival_answer_is_told_of_and_widens_the_intervals(monkeypatch):
    scene = make_scene(3, (1500,), bands=40, max_probability=0.5)
    alone = unmix(scene.cube, 3, uncertainty=True)
    monkeypatch.setattr("torch_mlm._methods.blind.search._DIFFERENT", 0.5)
    monkeypatch.setattr("torch_mlm._methods.blind.search.Judge", partial(Judge, margin=np.inf, tie=np.inf))
    with pytest.warns(UserWarning, match="Other spectra describe the scene about as well"):
        tied = unmix(scene.cube, 3, uncertainty=True)
    assert accuracy.angles_to(tied, SimpleNamespace(endmembers=alone.endmembers)).max() < 0.1
    assert tied.abundances_std.mean() > 2 * alone.abundances_std.mean() and not alone.warnings
