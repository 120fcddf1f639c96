"""Calibration, validation and the verdict."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from public_data import real, synthetic, truth
from pyproj import Transformer
from support import GRID, ROOT, write_library, write_tiff

from torch_mlm import Calibration, calibrate, load, make_scene, score, unmix, validate
from torch_mlm._cli import main

FACTORS = np.array([0.5, 1, 2])


@pytest.fixture
def powders():
    scene = make_scene(3, (30,), bands=40, model="hapke", snr=50)
    return SimpleNamespace(
        E=scene.endmembers, X=scene.cube, mass=scene.abundances * FACTORS / (scene.abundances @ FACTORS)[:, None]
    )


def test_five_mixtures_calibrate_the_clays(data):
    clay, errors, held = truth("clay"), [], []
    for seed in range(100, 120):
        few, rest = np.split(np.random.default_rng(seed).permutation(50), [5])
        result = unmix(clay.cube[rest], calibration=calibrate(clay.cube[few], clay.abundances[few], clay.endmembers))
        errors.append(np.sqrt(np.mean((result.abundances - clay.abundances[rest]) ** 2)))
        low, high = result.abundances_interval.transpose(2, 0, 1)
        held.append(np.mean((low <= clay.abundances[rest]) & (clay.abundances[rest] <= high)))
    assert np.median(errors) <= 0.04 and 0.85 < np.mean(held) < 0.97


def test_a_calibration_through_the_commands(powders):
    names = [f"mix {i}" for i in range(6)]
    (
        write_library("pure.csv", powders.E, "abc"),
        write_library("mixtures.csv", powders.X[:6], names),
        write_library("x.csv", powders.X, map(str, range(30))),
    )
    pd.DataFrame(100 * powders.mass[:6], pd.Index(names, name="sample"), list("abc")).iloc[::-1, ::-1].to_csv(
        "known.csv"
    )
    line = "calibrate mixtures.csv known.csv --endmembers pure.csv --out c.json"
    assert (main(line.split()), main(line.split())) == (0, 1)
    found = Calibration.load("c.json")
    assert found.model == "hapke" and found.factors == pytest.approx(FACTORS, rel=0.03) and 0 < found.rmse < 0.01
    result = unmix(powders.X, calibration=found, uncertainty=True, out="out")
    assert result.names == list("abc") and abs(result.abundances - powders.mass).max() < 0.02
    np.testing.assert_allclose(
        np.sqrt(np.mean((load("out").reconstruct() - powders.X) ** 2, 1)), result.rmse, rtol=1e-6
    )
    np.save("x.npy", powders.X)
    assert main(["unmix", "x.npy", "--band-axis", "1", "--config", "out/manifest.json", "--out", "again"]) == 0
    np.testing.assert_array_equal(load("again").abundances_interval, result.abundances_interval)


def test_a_stored_calibration_opens(powders):
    result = unmix(powders.X, calibration=ROOT / "tests" / "stored" / "calibration_v1.json")
    assert abs(result.abundances - powders.mass).max() < 0.02


def test_densities_and_grain_sizes_stand_in(powders):
    found = calibrate(endmembers=powders.E, densities=[2.5, 2.5, 5], grain_sizes=[40, 80, 80])
    assert found.rmse is None and abs(unmix(powders.X, calibration=found).abundances - powders.mass).max() < 0.02


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ([[0.2, 0.3, 0.5]] * 2, "Too few"),
        ([[0.5, 0.5, 0]] * 4, "3 is in none"),
        ([[0.2, 0.3, 0.4]] * 4, "sum to 0.9"),
        ([[20, 30, 50]] * 3 + [[0.2, 0.3, 0.5]], "mixture 4"),
    ],
)
def test_bad_mixtures(powders, known, message):
    with pytest.raises(ValueError, match=message):
        calibrate(powders.X[: len(known)], known, powders.E)


@pytest.fixture
def mapped(scene):
    scene.cube[0, 0] = np.nan
    return unmix(
        write_tiff("c.tif", scene.cube),
        endmembers=dict(zip("abc", scene.endmembers, strict=True)),
        classes=["green", "green", "Bare soil"],
        out="out",
    )


@pytest.mark.parametrize("titles", [("row", "column"), ("X", "Y"), ("lon", "lat")])
def test_plots_by_any_coordinates(mapped, titles, capsys):
    rows, columns = np.array([0, 3, 9, 20, 50]), np.array([0, 4, 30, 7, 2])
    x, y = GRID * (columns + 0.5, rows + 0.5)
    places = {
        "row": (rows, columns),
        "X": (x, y),
        "lon": Transformer.from_crs(32633, 4326, always_xy=True).transform(x, y),
    }
    measured = np.r_[0.5, mapped.class_abundances[rows[1:4], columns[1:4], 1] * 0.9, 0.5]
    pd.DataFrame(
        {"id": range(5), "bare_soil (%)": 100 * measured} | dict(zip(titles, places[titles[0]], strict=True))
    ).to_csv("p.csv", index=False)
    with pytest.warns(UserWarning, match="1 of 5 places are outside"):
        found = validate(mapped, "p.csv")
    errors = measured[1:4] / 9
    expected = {"rmse": np.sqrt(np.mean(errors**2)), "mae": errors.mean(), "bias": errors.mean(), "n": 3}
    assert found["Bare soil"] == pytest.approx(expected | {"r2": 1 - np.mean(errors**2) / measured[1:4].var()})
    assert (found.outside, found.masked) == (1, 1)
    assert main(["validate", "out", "p.csv"]) == 0 and "1 are outside" in capsys.readouterr().out
    assert Path("out/validation.png").read_bytes().startswith(b"\x89PNG")


def test_an_array_and_an_image_of_part_of_the_scene(mapped, scene):
    assert [s["n"] for s in validate(mapped, scene.abundances).values()] == [743] * 3
    part = write_tiff("t.tif", np.array(mapped.abundances[5:9, 10:, ::-1]), transform=GRID * GRID.translation(10, 5))
    assert validate("out", part, names=list("cba"))["a"]["rmse"] == 0
    with pytest.raises(ValueError, match="None of x"):
        validate(mapped, scene.abundances[..., :1], names=["x"])


def test_score_counts_what_is_missing_and_takes_abundances_alone(scene, solved):
    with pytest.warns(UserWarning, match="2 endmembers and the reference 3"):
        fewer = score(SimpleNamespace(endmembers=scene.endmembers[:2], abundances=scene.abundances[..., :2]), scene)
    assert fewer["missing"] == 1 and fewer["sam"] > 1 and -6 < fewer["nmse_abundances"] < -4
    alone = score(solved, SimpleNamespace(abundances=scene.abundances[..., ::-1]))
    assert alone == pytest.approx({key: value for key, value in score(solved, scene).items() if "abundances" in key})


def test_the_lake_is_unexplained_without_water(data):
    scene = real("Jasper Ridge")
    E, lake = (
        np.array([scene.cube[scene.abundances[..., k] > 0.95].mean(0) for k in range(4)]),
        scene.abundances[..., 1] > 0.9,
    )
    with pytest.warns(UserWarning, match="unexplained.*largest patch.*material is missing"):
        dry = unmix(scene.cube, endmembers=E[[0, 2, 3]])
    patch = dry.record["inferred"]["unexplained_patch"]
    assert dry.unexplained[lake].mean() > 0.9 and lake[patch["row"], patch["column"]]
    assert unmix(scene.cube, endmembers=E).unexplained.mean() < 0.05
    for name in ("paper", "20 dB"):
        paper = synthetic(name, 7)
        result = unmix(paper.cube, endmembers=paper.endmembers)
        assert result.unexplained.mean() < 0.02 and "as close as the noise allows" in result.verdict


def test_the_verdict_names_a_better_model_and_too_few_bands(powders, scene):
    assert "The model hapke fits a sample much better" in unmix(powders.X, endmembers=powders.E, model="linear").verdict
    with pytest.warns(UserWarning):
        assert "2 bands cannot determine" in unmix(scene.cube[..., :2], endmembers=scene.endmembers[:, :2]).verdict
    assert "too few to learn" in unmix(scene.cube[0, :20], 3).verdict


def test_a_pixel_whose_p_is_zero_does_not_scatter():
    scene = make_scene(3, (40, 40), bands=40, model="scaled")
    result = unmix(scene.cube, endmembers=scene.endmembers, illumination=True, uncertainty=True)
    assert (
        not result.scattering_significant[result.probability < 5e-4].any()
        and 0.05 < result.scattering_significant.mean() < 0.15
    )
