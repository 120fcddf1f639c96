"""`change`, and what a run says of the drift between its dates."""

import warnings
from pathlib import Path

import change as script
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from maps import on_map, shifted
from public_data import rms
from support import GRID, write_library, write_tiff

from torch_mlm import InputError, Unmixer, calibrate, change, load, unmix, unmix_many
from torch_mlm._cli import main

NM = np.linspace(400, 2400, 24)
GREEN = np.interp(
    NM, [400, 550, 670, 760, 1300, 1450, 1700, 1950, 2400], [0.03, 0.1, 0.04, 0.47, 0.42, 0.14, 0.3, 0.04, 0.1]
)
SUMMER = np.array([GREEN, np.interp(NM, [400, 1350, 2400], [0.07, 0.39, 0.34]), 0.35 + 0.15 * np.sin(NM / 350)])
AUTUMN = 0.9 * SUMMER * (1 + np.array([0.25 * np.cos(NM / 200), -0.1 * NM / 2400, 0 * NM]))
LIBRARY = dict(zip(["green", "soil", "dry"], SUMMER, strict=True))
SETTINGS = {"endmembers": LIBRARY, "linear": True}
COVER = np.random.default_rng(0).dirichlet([3, 1, 1], (30, 40))
CLEARING = np.zeros((30, 40), bool)
CLEARING[8:18, 12:28] = True


def moved(share, where=True):
    """The cover, after this share of the green has given way to soil."""
    return COVER + (where * share * COVER[..., 0])[..., None] * [-1, 1, 0]


def seen(cover, spectra=SUMMER, seed=1):
    return cover @ spectra + np.random.default_rng(seed).normal(0, 0.002, (*cover.shape[:2], len(NM)))


BEFORE = seen(COVER, seed=0)
CLEARED = moved(1, CLEARING)


def test_a_clearing_stands_out_from_the_drift_of_a_season():
    found = change(BEFORE, seen(CLEARED, AUTUMN), **SETTINGS, zones={"clearing": CLEARING, "rest": ~CLEARING})
    truth = CLEARED - COVER
    assert rms(found.after.abundances - found.before.abundances - truth) > 0.05 > 0.015 > rms(found.difference - truth)
    assert found.changed[CLEARING].mean() > 0.98 and found.changed[~CLEARING].mean() < 0.01
    for part, where in ((found.summary, np.s_[:]), (found.summary.zones["clearing"], CLEARING)):
        green = part["green"]
        assert green["low"] < truth[where][..., 0].mean() < green["high"] < 0
        assert green["area"] == pytest.approx(found.difference[where][..., 0].sum())
        assert green["change"] == pytest.approx(green["gain"] - green["loss"])
    assert abs(found.summary.zones["rest"]["green"]["change"]) < 0.002 and "have drifted" in str(found)


@pytest.mark.parametrize("later", [moved(0.5), moved(0.05), COVER[::-1]], ids=["halved", "slightly", "shuffled"])
def test_a_change_of_the_whole_scene_is_no_drift(later):
    found = change(BEFORE, seen(later), **SETTINGS)
    assert rms(found.difference - (later - COVER)) < 0.008
    assert (
        found.changed[np.abs(later - COVER).max(2) > 0.15].sum() >= 0.98 * (np.abs(later - COVER).max(2) > 0.15).sum()
    )


def test_nothing_is_flagged_where_only_the_noise_differs():
    found = change(BEFORE, seen(COVER), **SETTINGS)
    assert found.changed.mean() < 0.002 and all(row["low"] < 0 < row["high"] < 0.005 for row in found.summary.values())


def test_the_traced_forest(data):
    _, before, after, settings = next(case for case in script.dates(data / "traced") if case[0] == "forest")
    found = change(before.cube, after.cube, **settings)
    assert (np.array(script.scores(found, after.abundances - before.abundances)) < [0.06, 0.05, 0.05]).all()


@pytest.mark.filterwarnings("ignore:.*The fit is poor")
def test_cloud_and_masked_ground_are_no_change():
    after = seen(CLEARED)
    after[22:, :20] = np.linspace(0.9, 0.3, len(NM)) ** 3
    after[0] = np.nan
    found = change(BEFORE, after, **SETTINGS)
    assert not found.changed[22:].any() and found.unexplained[22:, :20].all() and not found.difference[22:, :20].any()
    assert np.isnan(found.difference[0]).all() and not found.changed[0].any()
    summary = found.summary
    assert (summary.compared, summary.unexplained, summary.masked) == (1000, 160, 40)
    assert summary["green"]["area"] == pytest.approx((CLEARED - COVER)[..., 0].sum(), rel=0.01)


def test_plots_that_were_visited_twice_bound_the_paired_difference():
    # The map sees half of what happened, and the plots differ far more among themselves than between their visits.
    truth, after = moved(0.4), seen(moved(0.2))
    rows, columns = np.divmod(np.random.default_rng(0).choice(1200, 40, False), 40)

    def visit(cover, date):
        noise = np.random.default_rng(int(date[:4])).normal(0, 0.02, 40)
        return pd.DataFrame({"row": rows, "column": columns, "date": date, "green": cover[rows, columns, 0] + noise})

    first, second = visit(COVER, "2020-06-01"), visit(truth, "2024-06-01")
    named = [own.assign(plot=[f"p{k}" for k in range(40)]) for own in (first, second)]
    for plots in (pd.concat([second, first]), (first, second), pd.concat([named[0], named[1][::-1]])):
        green = change(BEFORE, after, **SETTINGS, plots=plots).summary["green"]
        assert green["low"] < (truth - COVER)[..., 0].mean() < green["high"] < green["low"] + 0.025
        assert green["change"] == pytest.approx(green["gain"] - green["loss"])
    with pytest.raises(InputError, match="No plot in the image was measured on both dates"):
        change(BEFORE, after, **SETTINGS, plots=first)
    with pytest.raises(InputError, match="Add a column named date"):
        change(BEFORE, after, **SETTINGS, plots=first.drop(columns="date"))


def test_the_command_writes_maps_and_a_table_in_strips(capsys):
    after = seen(CLEARED, AUTUMN)
    cubes = write_tiff("june.tif", BEFORE), write_tiff("october.tif", after)
    library = write_library("l.csv", SUMMER, ["=green", "soil", "dry"], [f"band {k + 1}" for k in range(len(NM))])
    assert main(["change", *cubes, "--endmembers", library, "--linear", "--memory", "200kB"]) == 0
    expected = change(BEFORE, after, **SETTINGS)
    for name in ("difference", "changed"):
        with rasterio.open(f"october_change/{name}.tif") as file:
            assert file.transform == GRID
            np.testing.assert_allclose(file.read().transpose(1, 2, 0).squeeze(), getattr(expected, name), atol=1e-5)
    table = pd.read_csv("october_change/change.csv")
    assert table.name[0] == "'=green" and table.area[0] == pytest.approx(900 * expected.summary["green"]["area"])
    assert f"{expected.summary['green']['change']:+.1%}" in capsys.readouterr().out
    np.testing.assert_allclose(load("october_change/after").abundances, expected.after.abundances, atol=1e-6)
    assert main(["change", *cubes, "--endmembers", library]) == main(["change", cubes[0]]) == 1

    expected.save("saved")
    assert {path.name for path in Path("saved").iterdir()} >= {"before", "difference.tif", "change.csv", "report.html"}


def test_tiles_are_paired_by_their_place_and_counted_once():
    after = seen(CLEARED, AUTUMN)
    parts = {"west": (np.s_[:, :24], shifted()), "east": (np.s_[:, 20:], shifted(20))}
    earlier, later = (
        [write_tiff(f"{name}_{date}.tif", cube[part], transform=place) for name, (part, place) in parts.items()]
        for date, cube in (("a", BEFORE), ("b", after))
    )
    found = change(earlier, later[::-1], unmixer=Unmixer(**SETTINGS).fit(BEFORE), out="out")
    whole = change(BEFORE, after, **SETTINGS)
    assert found.summary.compared == 1200 * 900 and found.difference[1].shape == (30, 20, 3)
    assert found.summary["green"]["change"] == pytest.approx(whole.summary["green"]["change"], abs=0.001)
    with rasterio.open("out/difference.vrt") as mosaic:
        assert mosaic.read(1).mean() == pytest.approx(found.summary["green"]["change"], abs=1e-6)


def test_classes_and_labelled_cubes():
    x, y = on_map(np.arange(40) + 0.5, np.zeros(40))[0], on_map(np.zeros(30), np.arange(30) + 0.5)[1]
    cubes = [xr.DataArray(cube, {"x": x, "y": y}, ("y", "x", "band")) for cube in (BEFORE, seen(CLEARED))]
    found = change(*cubes, **SETTINGS, classes=["plants", "bare", "bare"])
    assert list(found.summary) == ["plants", "bare"] and found.difference.shape == (30, 40, 3)
    assert isinstance(found.after.abundances, xr.DataArray)
    assert found.summary["bare"]["change"] == pytest.approx(-(CLEARED - COVER)[..., 0].mean(), abs=0.001)


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (lambda: write_tiff("b.tif", BEFORE, transform=shifted(0.5)), r"different grids.*400015.*Resample"),
        (lambda: write_tiff("b.tif", BEFORE, crs="EPSG:32634"), "different grids.*zone 33N, but.*zone 34N"),
        (lambda: BEFORE[1:], "30 × 40 pixels.*29 × 40"),
        (lambda: [BEFORE, BEFORE], "before has 1 tiles, and after 2"),
        (lambda: BEFORE[None], "is a stack"),
        (lambda: unmix(BEFORE, **SETTINGS), "not results"),
    ],
)
def test_dates_that_cannot_be_compared_are_refused_before_any_work(after, message):
    with pytest.raises(InputError, match=message):
        change(write_tiff("a.tif", BEFORE), after(), **SETTINGS, out="out")
    assert not Path("out").exists()


def held(result, cover):
    low, high = np.moveaxis(np.asarray(result.abundances_interval), -1, 0)
    return np.mean((low <= cover) & (cover <= high), (-1, -2, -3))


def test_a_run_on_several_dates_tells_of_drift_and_widens_its_intervals():
    times = np.array(["2024-06-01", "2024-07-01", "2024-10-01"], "datetime64[ns]")
    covers = np.array([COVER, moved(0.5), COVER])
    stack = xr.DataArray([BEFORE, seen(covers[1]), seen(COVER, AUTUMN)], {"time": times}, ("time", "y", "x", "band"))
    with pytest.warns(UserWarning, match="have drifted. On 2024-10-01 the materials look unlike"):
        result = unmix(stack, **SETTINGS, uncertainty=True)
    assert (held(result, covers) > 0.8).all() and result.abundances_std[:2].max() < 0.02
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        unmix(stack[:2], **SETTINGS)
        unmix_many([stack[0], stack[1]], **SETTINGS)


def test_a_calibration_tells_of_another_season():
    calibration = calibrate(BEFORE[0], COVER[0], LIBRARY, model="linear")
    same_season = unmix(seen(moved(0.5)), calibration=calibration)
    with pytest.warns(UserWarning, match="unlike those at the calibration's plots"):
        autumn = same_season.unmixer.unmix(seen(COVER, AUTUMN))
    assert not same_season.warnings and held(autumn, COVER) > 0.8
