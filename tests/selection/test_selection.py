import itertools
from pathlib import Path

import accuracy
import field_plots
import numpy as np
import pytest
import rasterio
import torch
from hard_scenes import disguised, resembling, with_rare
from public_data import synthetic, truth, usgs, usgs_names
from support import GRID, assert_same, write_library, write_tiff

from torch_mlm import load, make_scene, mix, score, unmix
from torch_mlm._methods.blind.optimizer import find_endmembers
from torch_mlm._methods.likeness import GOOD, likeness
from torch_mlm._models import MULTILINEAR
from torch_mlm._solvers.pixels import solve_pixels
from torch_mlm._solvers.problem import Problem

pytestmark = pytest.mark.usefixtures("compiled")


def rows_of(spectra, library):
    return sorted(int(abs(library - spectrum).sum(1).argmin()) for spectrum in spectra)


def test_the_nine_of_dc2_are_counted_found_and_selected(data, monkeypatch):
    """A selection begins with a blind search, which is too slow here to run twice."""
    scene, learned = truth("dc2"), []

    def find_and_keep(*arguments):
        learned.append(find_endmembers(*arguments))
        return learned[0]

    monkeypatch.setattr("torch_mlm._methods.known.select.find_endmembers", find_and_keep)
    result = unmix(scene.cube, endmembers=scene.library, select="auto", out="out")
    assert load("out").library_index.tolist() == sorted(scene.library_index)
    error = result.abundances - scene.abundances[..., scene.library_index.argsort()]
    assert 10 * np.log10((scene.abundances**2).sum() / (error**2).sum()) > 21

    blind = unmix(scene.cube, endmembers=learned[0], adapt=False)
    assert len(blind.endmembers) == 9 and score(blind, scene)["sam"] <= 0.55
    assert accuracy.abundance_rmse(blind, scene) <= 0.03


@pytest.mark.parametrize("exact", [True, False])
def test_four_and_a_rare_one_among_all_the_minerals(data, exact):
    scene, library = with_rare(20), usgs()
    result = unmix(scene.cube, endmembers=library if exact else resembling(library, 20), select="auto")
    assert result.library_index.tolist() == rows_of(scene.endmembers, library)
    assert ("No few fit it exactly" in result.reason) != exact


@pytest.mark.parametrize(("pixels", "select"), [(900, 3), (4, "auto"), (4, 3)])
def test_a_number_of_spectra_or_a_few_pixels(pixels, select):
    library = make_scene(25, (1,), bands=60).endmembers
    scene = make_scene(endmembers=library[[3, 11, 20]], shape=(pixels,), max_probability=0.5, snr=50)
    assert unmix(scene.cube, endmembers=library, select=select).library_index.tolist() == [3, 11, 20]


@pytest.mark.parametrize(("m", "most", "share"), [(6, 2, 1), (14, 2, 0.9), (9, 3, 0.85), (80, 1, 0.95)])
def test_a_cap_on_each_pixels_spectra_against_trying_every_choice(m, most, share):
    scene = make_scene(m, (60,), bands=60, per_pixel=max(most, 2), max_probability=0.5)
    result = unmix(scene.cube, endmembers=scene.endmembers, max_per_pixel=most)
    X, E = torch.tensor(scene.cube), torch.tensor(scene.endmembers)
    losses = [solve_pixels(Problem(MULTILINEAR, X, E[list(c)])).loss for c in itertools.combinations(range(m), most)]
    best = np.sqrt(np.min(losses, 0) / 60)
    assert (result.abundances > 0).sum(1).max() == most and np.mean(result.rmse < best * 1.001) >= share


@pytest.mark.parametrize("model", ["linear", "multilinear"])
def test_hundreds_of_spectra_reach_the_optimum_and_make_small_files(data, model):
    scene, library = synthetic(shape=(12, 12), max_probability=0.8), usgs()
    result = unmix(scene.cube, endmembers=library, model=model, out="out")
    A = torch.tensor(np.array(result.abundances), requires_grad=True)
    losses = (mix(library, A, np.array(result.probability)) - torch.tensor(scene.cube)).square().sum(-1)
    (gradient,) = torch.autograd.grad(losses.sum(), A)
    assert (((gradient * A).sum(-1) - gradient.amin(-1)) / losses).max() < 0.01  # A bound on what is left to gain.
    with rasterio.open("out/abundances.tif") as file:
        assert file.compression and file.count == 498
    assert sum("unused" in note for note in result.notes) == 1


def test_minerals_in_disguise_get_their_names_and_strangers_none(data):
    wavelengths, names = usgs_names()
    scores, _ = likeness(disguised(usgs(), 5), usgs(), wavelengths)
    right = [names[j].split()[0] == own.split()[0] for own, j in zip(names, scores.argmax(1), strict=True)]
    assert np.mean(right & (scores.max(1) >= GOOD)) > 0.95
    spectra = np.r_[disguised(usgs()[[17, 232]]), make_scene(1, (1,), seed=3).endmembers]
    scene = make_scene(endmembers=spectra.clip(0, 1), shape=(40, 40), max_probability=0.5)
    result = unmix(
        scene.cube, 3, wavelengths=wavelengths, names_from=write_library("l.csv", usgs(), names, wavelengths)
    )
    assert sorted(name.split()[0] for name in result.names) == ["Alunite", "Kaolinite", "endmember"]
    assert all(len(match["runners_up"]) == 3 for match in result.record["inferred"]["matches"])


def test_cover_on_berlin_streams_and_resumes(data, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "auto")  # As a user would run it.
    city = truth("berlin")
    settings = {"endmembers": city.library, "classes": city.classes, "method": "cover", "seed": 1}
    with monkeypatch.context() as broken, pytest.raises(OSError):
        broken.setattr("torch_mlm._run.run.write_result", lambda *_, **__: Path("absent").stat())
        unmix(city.cube, **settings, out="out", memory="3MB")
    monkeypatch.setattr("torch_mlm._methods.cover.train_cover", None)
    result = unmix(city.cube, **settings, out="out", resume=True)
    order = [result.class_names.index(name) for name in city.names]
    low, high = result.class_abundances_interval[:, order].transpose(2, 0, 1)
    assert abs(result.class_abundances[:, order] - city.abundances).mean() <= 0.097
    assert 0.85 <= np.mean((low <= city.abundances) & (city.abundances <= high)) <= 0.95 and np.mean(high - low) < 0.36


def test_cover_is_repeatable_by_seed(scene, monkeypatch):
    monkeypatch.setattr("torch_mlm._solvers.cover_network.MIXTURES", 2000)
    first, again, other = (
        unmix(scene.cube, endmembers=scene.endmembers, classes=list("aab"), method="cover", seed=seed, memory=memory)
        for seed, memory in ((0, None), (0, "1MB"), (1, None))
    )
    assert_same(first, again, 1e-12)
    assert abs(first.abundances - other.abundances).max() > 1e-3 and first.names == ["a", "b"]


def test_class_intervals_know_that_like_spectra_trade_places():
    E = make_scene(3, (1,), bands=60).endmembers
    scene = make_scene(endmembers=np.r_[E, E[:1] * 0.98 + 0.01 * E[1:2] ** 2], shape=(2000,), max_probability=0.5)
    result = unmix(scene.cube, endmembers=scene.endmembers, classes=list("abca"), uncertainty=True)
    (low, high), known = result.class_abundances_interval[:, 0].T, scene.abundances[:, [0, 3]].sum(1)
    assert np.mean((low <= known) & (known <= high)) == pytest.approx(0.9, abs=0.04)
    assert np.mean(high - low) < 0.3 * np.diff(result.abundances_interval[:, 0]).mean()


@pytest.mark.parametrize("format", ["geotiff", "envi"])
def test_thousands_of_spectra_reach_their_files(format):
    library = np.random.default_rng(0).uniform(0.05, 0.8, (2100, 30))
    scene = make_scene(endmembers=library[:2], shape=(3, 4), snr=None, max_probability=0.5)
    scene.cube[0, 0] = np.nan
    with pytest.warns(UserWarning, match="30 bands cannot"):
        result = unmix(write_tiff("c.tif", scene.cube), endmembers=library, out="out", format=format)
    with rasterio.open(f"out/abundances.{'img' if format == 'envi' else 'tif'}") as file:
        np.testing.assert_allclose(file.read().transpose(1, 2, 0), result.abundances, atol=1e-7)
        assert file.transform == GRID and file.crs == "EPSG:32633" and file.descriptions[-1] == "endmember 2100"
    assert np.nanmax(result.rmse) < 1e-6 and not list(Path("out").glob("tmp*"))


def test_covers_intervals_hold_with_a_library_from_elsewhere(data):
    plots = field_plots.plot_sets()["potsdam's vegetation"]
    result = unmix(plots.cube, wavelengths=plots.wavelengths, method="cover", **plots.library)
    low, high = result.class_abundances_interval[:, result.class_names.index("vegetation")].T
    assert np.mean((low <= plots.abundances[:, 0]) & (plots.abundances[:, 0] <= high)) >= 0.75
    assert np.mean(high - low) < 0.55
