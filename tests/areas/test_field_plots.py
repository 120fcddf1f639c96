"""Calibrations that learn from field plots, and the tutorial that ends in areas."""

import re
import shlex
from glob import glob
from types import SimpleNamespace

import field_plots
import numpy as np
import pytest
from maps import LIBRARY
from public_data import rms
from support import GRID, ROOT, assert_same, write_tiff

from torch_mlm import Calibration, calibrate, load, make_scene, summarize, unmix, unmix_many
from torch_mlm._cli import main


@pytest.fixture
def ground():
    """A scene whose measured cover is a curved function of its optical fractions."""
    scene = make_scene(3, (20, 20), bands=30, model="linear")
    squares = scene.abundances**2
    return SimpleNamespace(**vars(scene), cover=squares / squares.sum(-1, keepdims=True))


def test_plots_correct_what_the_physics_gets_wrong(ground):
    calibration = calibrate(ground.cube[:4].reshape(80, 30), ground.cover[:4].reshape(80, 3), ground.endmembers)
    calibration.save("plots.json")
    result = unmix(ground.cube[4:], calibration=calibration)
    error = rms(result.abundances - ground.cover[4:])
    assert error < 0.4 * rms(ground.abundances - ground.cover) and calibration.rmse == pytest.approx(error, rel=0.35)
    assert result.abundances.min() >= 0 and result.abundances.sum(-1) == pytest.approx(1)
    assert rms(result.reconstruct() - ground.cube[4:]) == pytest.approx(rms(result.rmse))
    assert_same(unmix(ground.cube[4:], calibration=Calibration.load("plots.json")), result, 1e-12)
    assert_same(result.unmixer.unmix(ground.cube[4:]), result, 1e-12)

    unlike_any_plot = ground.cube[4:] * np.linspace(1.4, 0.5, 30)
    assert unmix(unlike_any_plot, calibration=calibration).abundances_std.mean() > 1.5 * result.abundances_std.mean()


def test_placed_plots_of_one_material_in_two_tiles(ground):
    tiles = [
        write_tiff(f"{top}.tif", ground.cube[top:][:10], transform=GRID * GRID.translation(0, top)) for top in (0, 10)
    ]
    rows, columns = np.divmod(np.arange(0, 400, 7), 20)
    x, y = GRID * (columns + 0.5, rows + 0.5)
    library = dict(zip(("grass", "soil", "rock"), ground.endmembers, strict=True))
    calibration = calibrate(tiles, {"x": x, "y": y, "grass": ground.cover[rows, columns, 0]}, library)
    assert calibration.mixtures == len(x) and np.isnan(calibration.errors).tolist() == [False, True, True]
    grass = np.concatenate([result.abundances[..., 0] for result in unmix_many(tiles, calibration=calibration)])
    assert rms(grass - ground.cover[..., 0]) < 0.4 * rms((ground.abundances - ground.cover)[..., 0])


def test_what_no_plot_measured_gets_no_interval_and_water_does_not_spread_on_land():
    rng = np.random.default_rng(0)
    library = LIBRARY | {"water": np.array([0.04, 0.03, 0.02, 0.01, 0.005])}
    optical = np.c_[rng.dirichlet([4, 0.5, 0.5], 300) * 0.9, np.full(300, 0.1)]  # Water stands in for shade.
    X = optical @ np.array(list(library.values()))
    result = unmix(X, calibration=calibrate(X[:60], {"grass": 0.7 * optical[:60, 0]}, library, model="linear"))
    assert rms(result.abundances[:, 0] - 0.7 * optical[:, 0]) < 0.02 and result.abundances.sum(1) == pytest.approx(1)
    assert result.abundances[:, 3].mean() < 0.12
    assert np.isnan(result.abundances_interval).all((0, 2)).tolist() == [False, True, True, True]


def test_a_hundred_transects_split_by_site(data):
    plots = field_plots.plot_sets()["transects"]
    rmse, stated, held = np.transpose([field_plots.on_other_plots(plots, 100, seed) for seed in range(3)])
    assert np.median(rmse) <= 0.15 and 0.85 <= held.mean() <= 0.95
    assert np.median(stated / rmse) == pytest.approx(1, abs=0.2)


def test_cover_does_not_depend_on_how_a_scene_is_cut(ground, monkeypatch):
    monkeypatch.setattr("torch_mlm._solvers.cover_network.MIXTURES", 4000)
    settings = {"endmembers": ground.endmembers, "classes": list("aab"), "method": "cover"}
    halves = unmix_many([ground.cube[:, 12:], ground.cube[:, :12]], **settings)
    joined = np.concatenate([halves[1].abundances, halves[0].abundances], 1)
    np.testing.assert_allclose(joined, unmix(ground.cube, **settings).abundances, atol=1e-5)


def test_the_tutorial(data, tmp_path, capsys):
    (tmp_path / "potsdam").symlink_to(data / "potsdam")
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"^ +torch-mlm (.*)", text, re.MULTILINE)
    assert {command.split()[0] for command in commands} == {"info", "calibrate", "unmix", "validate", "summarize"}
    for command in commands:
        assert main([path for word in shlex.split(command) for path in sorted(glob(word)) or [word]]) == 0, command

    vegetation = summarize("out", "potsdam/veg-cover-fraction_potsdam_point.gpkg")["vegetation"]
    assert vegetation["low"] < vegetation["fraction"] < vegetation["high"] < vegetation["low"] + 0.06
    assert f"{vegetation['fraction']:.0%} of the ground" in text
    assert load("out/enmap_potsdam_tile_64_0").class_names == ["impervious", "vegetation", "soil", "water"]
    assert not any("drifted" in text for text in load("out/enmap_potsdam_tile_64_0").warnings)
    with pytest.warns(UserWarning, match="drawn class by class"):
        by_class = summarize("out", "potsdam/landcover_potsdam_point.gpkg")
    assert by_class["soil"]["fraction"] < 0.02 and "trained" not in str(by_class)
