import logging
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from support import assert_same, logged

from torch_mlm import InputError, load, mix, score, unmix, unmix_many


@pytest.mark.parametrize("method", ["auto", "bcd"])
def test_rmse_is_that_of_the_returned_fit(scene, method):
    result = unmix(scene.cube, 3, method=method, max_steps=30)
    fitted = mix(result.endmembers, result.abundances, result.probability).numpy()
    np.testing.assert_allclose(result.rmse, np.sqrt(((fitted - scene.cube) ** 2).mean(-1)), rtol=1e-9)
    weighted = result.abundances * np.linalg.norm(result.endmembers, axis=1)
    np.testing.assert_allclose(result.shares, weighted / weighted.sum(-1, keepdims=True))


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(">f8"),
        lambda X: np.asfortranarray(X),
        lambda X: np.repeat(X, 2, 1)[:, ::2],
        lambda X: X[::-1].copy()[::-1],
        lambda X: np.broadcast_to(X, X.shape),
        lambda X: np.round(X * 1e4).astype(">i2"),
        lambda X: (X * 100).astype("f4"),
        lambda X: np.ma.masked_less(X, -1),
    ],
)
@pytest.mark.filterwarnings("ignore:The cube states no scale")
def test_any_array_works_and_is_left_alone(scene, solved, convert):
    cube = convert(scene.cube)
    before = cube.copy()
    assert_same(unmix(cube, endmembers=scene.endmembers), solved, 1e-3)
    assert np.array_equal(cube, before)


@pytest.mark.parametrize("shape", [(), (1,), (6,), (2, 1, 3)])
def test_leading_axes_are_kept_and_tensors_give_tensors(scene, solved, shape):
    count = int(np.prod(shape))
    X = torch.tensor(scene.cube[0, :count], dtype=torch.float32).view(*shape, 40).requires_grad_()
    result = unmix(X, endmembers=scene.endmembers, uncertainty=True)
    expected = torch.tensor(solved.abundances[0, :count], dtype=torch.float32).view(*shape, 3)
    torch.testing.assert_close(result.abundances, expected)
    result.save("out")
    assert result.probability_std.shape == load("out").probability.shape == shape


@pytest.mark.parametrize("method", ["auto", "bcd"])
def test_bad_pixels_come_back_as_nan_and_poison_nothing(scene, method):
    cube, mask = scene.cube.copy(), np.ones((24, 31), bool)
    cube[0, 0, 5], cube[1, 1], cube[2, 2, 0], mask[[0, 1, 2], [0, 1, 2]] = np.nan, 0, np.inf, False
    result = unmix(cube, 3, method=method, max_steps=30)
    assert np.array_equal(np.isnan(result.abundances).any(-1), ~mask)
    alone = unmix(scene.cube[mask], 3, method=method, max_steps=30)
    np.testing.assert_allclose(result.abundances[mask], alone.abundances, atol=1e-9)


@pytest.mark.parametrize("fill", [np.nan, -9999, 0, -0.01])
def test_a_dead_band_is_dropped_and_the_spectra_can_be_given_back(scene, fill):
    scene.cube[..., 7:9] = fill
    result = unmix(scene.cube, 3, bands="1-35")
    assert np.flatnonzero(~result.bands_used).tolist() == [7, 8, 35, 36, 37, 38, 39]
    assert np.isfinite(result.endmembers).all() and np.isfinite(result.abundances).all()
    assert_same(unmix(scene.cube, endmembers=result.endmembers), result, 1e-9)


def test_slightly_impossible_values_are_kept_and_counted(scene):
    scene.cube[0, :3, 0], scene.cube[1, :2, 1] = -0.02, 1.1
    result = unmix(scene.cube, endmembers=scene.endmembers)
    counts = result.record["inferred"]["counts"]
    assert (counts["negative"], counts["above_one"], counts["masked"]) == ((scene.cube < 0).sum(), 2, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda X, E: {"cube": X[:0]}, "empty"),
        (lambda X, E: {"cube": X * np.nan}, "No pixel is usable"),
        (lambda X, E: {"cube": X * 1e6}, "scale"),
        (lambda X, E: {"cube": -X}, "reflectance|usable"),
        (lambda X, E: {"cube": X * 1j}, "real numbers"),
        (lambda X, E: {"scale": 1e-3}, "cannot be reflectance"),
        (lambda X, E: {"n_endmembers": 41}, "40 bands"),
        (lambda X, E: {"cube": np.tile(X[0, :2], (50, 1))}, "2 distinct pixels"),
        (lambda X, E: {"endmembers": E.T}, "transposed"),
        (lambda X, E: {"endmembers": E[:, 1:]}, r"\(3, 39\)"),
        (lambda X, E: {"endmembers": E * 100}, "reflectance"),
        (lambda X, E: {"endmembers": E, "n_endmembers": 2}, "3 spectra are given"),
        (lambda X, E: {"mask": np.ones((31, 24), bool)}, r"\(24, 31\)"),
        (lambda X, E: {"method": "best"}, "'auto' or 'bcd'"),
        (lambda X, E: {"method": "bcd", "smoothness": 1}, "has no smoothness"),
        (lambda X, E: {"n_endmembers": 2.5}, "whole number"),
        (lambda X, E: {"hapke": (95, 0)}, "two angles"),
        (lambda X, E: {"memory": "lots"}, "500MB"),
        (lambda X, E: {"bands": "400-900nm"}, "no wavelengths"),
        (lambda X, E: {"device": "abacus"}, "'cpu'"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(scene, arguments, message):
    with pytest.raises(InputError, match=message):
        unmix(**{"cube": scene.cube, "n_endmembers": 3, "out": "new/out"} | arguments(scene.cube, scene.endmembers))
    assert not list(Path().iterdir())


@pytest.mark.parametrize("settings", [{"method": "bcd", "max_steps": 3}, {}, {"known": True}])
def test_logging_is_quiet_and_changes_nothing(scene, settings, capfd, caplog, monkeypatch):
    settings = {"endmembers": scene.endmembers} if "known" in settings else settings
    monkeypatch.setenv("PL_GLOBAL_SEED", "1")
    caplog.set_level(logging.INFO)
    states = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    result = unmix(scene.cube, 3, **settings, reference=scene, log_dir="runs")
    assert states == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())
    out, err = capfd.readouterr()
    assert not out and "GPU" not in err and not caplog.text and [path.name for path in Path().iterdir()] == ["runs"]
    assert_same(result, unmix(scene.cube, 3, **settings), 1e-12)
    events = logged("runs")
    assert [event.step for event in events.Scalars("objective")] == list(range(1, result.steps + 1))
    for name, value in (score(result, scene) | {"rmse": np.sqrt(np.mean(result.rmse**2))}).items():
        assert events.Scalars(name)[-1].value == pytest.approx(value, rel=1e-3, abs=1e-6)
    assert events.Images("maps")[-1].step == events.Images("spectra")[-1].step == result.steps


def test_a_reference_with_no_log_is_remarked_on(scene):
    with pytest.warns(UserWarning, match="Set log_dir too"):
        result = unmix(scene.cube, 3, reference=scene)
    assert_same(result, unmix(scene.cube, 3), 1e-12)


@pytest.mark.parametrize("settings", [{"uncertainty": True}, {"method": "bcd", "max_steps": 5}, {"smoothness": "auto"}])
def test_streamed_and_in_memory_runs_agree(scene, settings):
    np.save("cube.npy", cube := scene.cube.astype("f4"))
    streamed = unmix("cube.npy", 3, **settings, out="out", memory="20kB")
    assert isinstance(streamed.abundances, np.memmap)
    assert_same(streamed, unmix(cube, 3, **settings), 1e-5)


@pytest.mark.parametrize("settings", [{}, {"method": "bcd", "max_steps": 5}])
def test_many_cubes_share_their_spectra_and_outlive_a_bad_one(scene, settings):
    np.save("top.npy", scene.cube[:10])
    np.save("bottom.npy", scene.cube[10:])
    Path("cut.npy").write_bytes(Path("top.npy").read_bytes()[:999])
    with pytest.warns(UserWarning, match="cut.npy"):
        top, failure, bottom = unmix_many(["top.npy", "cut.npy", "bottom.npy"], 3, out="out", band_axis=2, **settings)
    assert isinstance(failure, ValueError) and np.array_equal(top.endmembers, bottom.endmembers)
    whole = unmix(scene.cube, 3, **settings)
    np.testing.assert_allclose(
        np.concatenate([top.abundances, load("out/bottom").abundances]), whole.abundances, atol=1e-9
    )


def test_many_cubes_need_the_same_bands(scene):
    with pytest.raises(ValueError, match="40 bands and the cube 39"):
        unmix_many([scene.cube, scene.cube[..., 1:]], 3)
