"""A library's repeated rows change nothing that is found."""

import numpy as np
import pytest
import torch

from torch_mlm import make_scene, unmix
from torch_mlm._solvers.subsets import distinct_rows

pytestmark = pytest.mark.usefixtures("compiled")


def with_copies(library, decimals):
    """Each row, then two copies of it. The second is rounded, as another file would hold it."""
    return np.stack([library, library, library.round(decimals)], 1).reshape(-1, library.shape[1])


def by_material(result):
    return result.abundances.reshape(len(result.abundances), -1, 3).sum(2)


def test_the_first_of_each_set_of_copies_is_kept():
    first, second = make_scene(2, (1,), bands=40).endmembers
    black = np.zeros(40)
    ripple = first * (1 + 0.02 * (-1) ** np.arange(40))  # Its sums over runs of bands are nearly those of `first`.
    library = [first, second, first * 1.004, black, first * 1.006, second.round(3), black, ripple]
    assert distinct_rows(torch.tensor(np.array(library))).tolist() == [0, 1, 3, 4, 7]


@pytest.mark.parametrize(("m", "most", "model"), [(4, 2, "multilinear"), (12, 3, "linear"), (9, 2, "hapke")])
def test_copies_do_not_change_the_few_spectra_of_a_pixel(m, most, model):
    scene = make_scene(m, (80,), bands=40, per_pixel=most, model=model, snr=40)
    clean = unmix(scene.cube, endmembers=scene.endmembers, max_per_pixel=most, model=model)
    repeated = unmix(scene.cube, endmembers=with_copies(scene.endmembers, 3), max_per_pixel=most, model=model)
    np.testing.assert_allclose(by_material(repeated), clean.abundances, atol=1e-4)


def test_a_cap_above_the_number_of_distinct_spectra_is_no_cap(scene):
    pixels = scene.cube[0]
    repeated = unmix(pixels, endmembers=with_copies(scene.endmembers, 4), max_per_pixel=5)
    np.testing.assert_allclose(by_material(repeated), unmix(pixels, endmembers=scene.endmembers).abundances, atol=1e-4)


def test_spectra_that_are_alike_but_no_copies_do_not_mislead_the_cap():
    scene = make_scene(6, (150,), bands=40, per_pixel=2, max_probability=0.5, snr=40)
    alike = scene.endmembers[:, None] + np.random.default_rng(0).normal(0, 0.01, (6, 3, 40)) * [[0], [1], [1]]
    clean = unmix(scene.cube, endmembers=scene.endmembers, max_per_pixel=2)
    result = unmix(scene.cube, endmembers=alike.reshape(18, 40).clip(0, 1), max_per_pixel=2)
    assert np.mean(result.rmse < 1.001 * clean.rmse) > 0.95


@pytest.mark.parametrize("added", ["copies", "their mean"])
def test_redundant_rows_do_not_change_the_chosen_model(added):
    scene = make_scene(3, (150,), bands=30, max_probability=0.4, snr=35)
    E = scene.endmembers
    library = with_copies(E, 4) if added == "copies" else np.vstack([E, E.mean(0)])
    assert unmix(scene.cube, endmembers=library, model="auto").model == "multilinear"


@pytest.mark.parametrize(("select", "rows"), [("auto", [3, 9, 21]), (3, [3, 9, 21]), (20, list(range(0, 24, 3)))])
def test_selection_takes_the_first_of_copies(select, rows):
    library = make_scene(8, (1,), bands=40).endmembers
    scene = make_scene(endmembers=library[[1, 3, 7]], shape=(60,), max_probability=0.5, snr=50)
    assert unmix(scene.cube, endmembers=with_copies(library, 3), select=select).library_index.tolist() == rows
