from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely
from maps import LIBRARY, NAMES, SPECTRA, fractions, inferred, mapped, on_map, plots_at, shifted, write_shapes
from support import write_library, write_tiff

from torch_mlm import summarize, unmix, validate
from torch_mlm._cli import main

TRUTH = fractions()
PIXEL = 900


def column(summary, key):
    return np.array([summary[name][key] for name in NAMES], float)


def assert_areas(summary, pixels):
    """`pixels` has the fractions of the pixels that it should sum."""
    np.testing.assert_allclose(column(summary, "area"), PIXEL * np.nansum(pixels.reshape(-1, 3), 0), rtol=1e-5)


def test_areas_and_what_is_masked_or_unexplained():
    truth = TRUTH.copy()
    truth[0, :5] = np.nan
    unexplained = np.zeros((12, 16), bool)
    unexplained[3, :2] = True
    summary = summarize(replace(mapped(truth), unexplained=unexplained))
    truth[unexplained] = np.nan
    assert summary["soil"] == pytest.approx(
        {"fraction": np.nanmean(truth[..., 1]), "area": PIXEL * np.nansum(truth[..., 1]), "low": None, "high": None}
    )
    assert (summary.mapped, summary.masked, summary.unexplained) == (187 * PIXEL, 5 * PIXEL, 2 * PIXEL)
    assert (summary.rows[-1]["name"], summary.rows[-1]["area"]) == ("unexplained", 2 * PIXEL)
    assert sum(row["area"] for row in summary.rows) == pytest.approx(summary.mapped)
    assert "no interval, because there are no plots" in str(summary)


def test_classes_are_summed_and_shade_is_no_cover():
    abundances = np.concatenate([0.7 * TRUTH, np.full((12, 16, 1), 0.3)], 2)
    result = mapped(abundances, library=LIBRARY | {"shade": np.zeros(5)}, classes=["open", "open", "built", "shade"])
    summary = summarize(result)
    assert list(summary) == ["open", "built"] and summary["built"]["fraction"] == pytest.approx(TRUTH[..., 2].mean())


def test_zones_over_tiles_and_strips(monkeypatch):
    monkeypatch.setattr("torch_mlm._field.summarize._VALUES_AT_ONCE", 100)
    tiles = [mapped(TRUTH[:, :8], "west"), mapped(TRUTH[:, 8:], "east", shifted(8))]
    shapes = [
        shapely.box(4, 0, 10.5, 6),
        shapely.box(4, 3, 10.5, 9),
        shapely.box(0, 0, 5, 5),
        shapely.box(50, 0, 60, 5),
    ]
    zones = write_shapes("z.gpkg", shapes, 3857, district=["a", "a", "b", "far"], owner=list("wxyz"))
    with pytest.raises(ValueError, match="district, owner.*--zone-names"):
        summarize(tiles, zones=zones)
    with pytest.warns(UserWarning, match="'far', lie outside"):
        summary = summarize(tiles, zones=zones, zone_names="district")
    assert_areas(summary, TRUTH)
    assert_areas(summary.zones["b"], TRUTH[:5, :5])
    assert summary.zones["a"].mapped == pytest.approx(6.5 * 9 * PIXEL, rel=1e-4)  # Its two parts overlap.


def test_zones_from_labels_and_masks():
    result, labels = mapped(TRUTH), np.repeat([1, 2, 0], 64).reshape(12, 16).astype("u1")
    coarse = write_tiff("z.tif", labels[::2, ::2], transform=shifted(size=2))
    for zones in (labels, coarse, {"zone 2": labels == 2}):
        assert_areas(summarize(result, zones=zones).zones["zone 2"], TRUTH[4:8])


def test_ground_that_tiles_share_is_counted_once():
    west = TRUTH[:, :10].copy()
    west[0, 9] = west[1, 9] = west[2, 0] = np.nan
    east = TRUTH[:, 6:].copy()
    east[1, 3] = east[4, 0] = np.nan
    summary = summarize([mapped(west, "west"), mapped(east, "east", shifted(6))])
    expected = TRUTH.copy()
    expected[1, 9] = expected[2, 0] = np.nan
    assert_areas(summary, expected)
    assert summary.masked == 2 * PIXEL


def test_each_date_has_its_table():
    later = fractions(seed=1)
    may, august = mapped(TRUTH, "may"), mapped(later, "august")
    summary = summarize([inferred(august, date="2022-08-01"), inferred(may, date="2022-05-01T10:30:00")])
    assert list(summary.dates) == ["2022-05-01", "2022-08-01"] and len(summary.rows) == 6
    assert_areas(summary.dates["2022-05-01"], TRUTH)
    assert_areas(summary, later)
    assert_areas(summarize([may, august]).dates["may"], TRUTH)
    beside = inferred(mapped(later, "beside", shifted(16)), date="2022-08-01")
    assert_areas(summarize([inferred(may, date="2022-05-01"), beside]), np.stack([TRUTH, later]))


@pytest.fixture
def biased():
    """The truth, and a map of it that has too much grass and some noise."""
    truth = fractions(40, 50, seed=2)
    wrong = truth * [2, 1, 1] * np.random.default_rng(3).lognormal(0, 0.4, truth.shape)
    return truth, mapped(wrong / wrong.sum(2, keepdims=True))


@pytest.mark.filterwarnings("ignore:The map has far more or less")  # As it has by chance, in one draw of hundreds.
def test_plots_remove_the_bias_and_their_intervals_hold(biased):
    truth, result = biased
    mean, rng = truth.mean((0, 1)), np.random.default_rng(0)
    drawn = [rng.choice(2000, 40, replace=False) for _ in range(150)]
    summaries = [summarize(result, plots_at(pixels, truth)) for pixels in drawn]
    found, low, high = (
        np.array([column(summary, key) for summary in summaries]) for key in ("fraction", "low", "high")
    )
    assert summarize(result)["grass"]["fraction"] - mean[0] > 0.1 and abs(found.mean(0) - mean).max() < 0.005
    np.testing.assert_allclose(found.sum(1), 1)
    assert 0.86 < np.mean((low <= mean) & (mean <= high)) < 0.94
    alone = 2 * 1.685 * truth.std((0, 1)) / np.sqrt(40)
    assert ((high - low).mean(0) < 0.5 * alone).all()


def width(summary):
    return summary["grass"]["high"] - summary["grass"]["low"]


def test_repeats_at_one_site_do_not_narrow_the_interval(biased):
    truth, result = biased
    pixels = np.arange(0, 2000, 67)
    repeated = plots_at(np.repeat(pixels, 4), truth, site=np.repeat(pixels, 4))
    assert width(summarize(result, repeated)) == pytest.approx(
        width(summarize(result, plots_at(pixels, truth))), rel=0.03
    )


def test_one_measured_class_and_a_zone_with_few_plots(biased):
    truth, result = biased
    plots = {
        title: values for title, values in plots_at(np.arange(0, 2000, 21), truth).items() if title not in NAMES[1:]
    }
    labels = np.ones((40, 50), int)
    labels[:2, :25] = 2
    summary = summarize(result, plots, labels)
    assert summary["soil"]["low"] is None and column(summary, "fraction").sum() == pytest.approx(1)
    large, small = summary.zones.values()
    assert large["grass"]["low"] < truth[labels == 1, 0].mean() < large["grass"]["high"]
    assert small["grass"]["low"] is None and abs(small["grass"]["fraction"] - truth[labels == 2, 0].mean()) < 0.04


@pytest.fixture
def classified():
    """The classes of a scene with little roof, and a map that has a tenth of its pixels wrong."""
    rng = np.random.default_rng(0)
    classes = rng.choice(3, 2000, p=[0.6, 0.36, 0.04])
    on_map = np.where(rng.random(2000) < 0.15, rng.integers(3, size=2000), classes)
    return classes, on_map, mapped(np.eye(3)[on_map].reshape(40, 50, 3))


def points_at(pixels, classes):
    return {"row": pixels // 50, "column": pixels % 50, "class": np.array(NAMES)[classes[pixels]]}


def drawn_by(strata, counts, rng):
    return np.concatenate([rng.choice(np.flatnonzero(strata == k), count, False) for k, count in enumerate(counts)])


def test_points_drawn_within_the_maps_classes_are_weighed_by_their_areas(classified):
    classes, on_map, result = classified
    truth, rng = np.bincount(classes) / 2000, np.random.default_rng(1)
    summaries = [summarize(result, points_at(drawn_by(on_map, [30] * 3, rng), classes)) for _ in range(60)]
    found, low, high = (np.array([column(one, key) for one in summaries]) for key in ("fraction", "low", "high"))
    assert abs(found.mean(0) - truth).max() < 0.012 and (high - low).mean() < 0.16
    assert 0.87 < np.mean((low <= truth) & (truth <= high)) < 0.99 and "weighed by its areas" in str(summaries[0])

    pixels = drawn_by(on_map, [41, 23, 32], rng)
    stated = summarize(result, points_at(pixels, classes) | {"stratum": np.array(NAMES)[on_map[pixels]]})
    weights = np.bincount(on_map) / 2000
    expected = sum(weights[k] * np.mean(classes[pixels[on_map[pixels] == k]] == 2) for k in range(3))
    assert stated["roof"]["fraction"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("counts", [(30, 30, 30), (38, 21, 27)])
def test_points_drawn_by_their_own_class_correct_nothing(classified, counts):
    classes, on_map, result = classified
    with pytest.warns(UserWarning, match="drawn class by class"):
        summary = summarize(result, points_at(drawn_by(classes, counts, np.random.default_rng(2)), classes))
    assert (
        summary["roof"]["fraction"] == pytest.approx(np.mean(on_map == 2), abs=1e-4) and summary["roof"]["low"] is None
    )


def test_points_of_a_class_that_the_map_hardly_has_are_believed_only_with_a_stratum(classified):
    classes, _, _ = classified
    blind = mapped(np.eye(3)[classes % 2].reshape(40, 50, 3))  # It takes roof for grass, so it cannot tell the design.
    points = points_at(drawn_by(classes, (17, 22, 18), np.random.default_rng(4)), classes)
    with pytest.warns(UserWarning, match="drawn class by class"):
        assert summarize(blind, points)["roof"]["fraction"] < 0.001
    assert summarize(blind, points | {"stratum": ["any"] * 57})["roof"]["low"] > 0.2


def test_random_points_are_taken_as_such(classified):
    classes, _, result = classified
    rng = np.random.default_rng(3)
    for _ in range(30):
        summary = summarize(result, points_at(rng.choice(2000, 60, False), classes))
        assert summary["grass"]["low"] is not None and "drawn" not in str(summary)


def test_plots_that_were_chosen_are_reported(biased):
    truth, result = biased
    with pytest.warns(UserWarning, match="hardly placed at random"):
        summarize(result, plots_at(np.argsort(truth[..., 0].ravel())[-30:], truth))


def test_the_command_writes_a_csv_and_a_geopackage(capsys):
    library = dict(zip(["=grass", "soil", "masked"], SPECTRA, strict=True))
    mapped(TRUTH, library=library, out="out")
    write_shapes("z.geojson", [shapely.box(0, 0, 8, 12)], 4326, name=["@west"])
    assert main(["summarize", "out", "--zones", "z.geojson"]) == 0
    assert f"{TRUTH[..., 1].mean():.1%}" in capsys.readouterr().out
    table = pd.read_csv("out/summary.csv")
    assert table.name[0] == "'=grass" and table.zone[3] == "'@west" and table.low.isna().all()
    np.testing.assert_allclose(table.fraction, np.r_[TRUTH.mean((0, 1)), TRUTH[:, :8].mean((0, 1))], atol=1e-4)
    for layer, pixels in (("zones", TRUTH[:, :8]), ("scene", TRUTH)):
        facts, _, (shape,), values = pyogrio.raw.read("out/summary.gpkg", layer=layer)
        fields = dict(zip(facts["fields"], values, strict=True))
        assert facts["crs"] == "EPSG:32633" and shapely.from_wkb(shape).area == pytest.approx(
            fields["mapped_area"][0], rel=1e-4
        )
        assert (
            fields["soil_area"][0] == pytest.approx(PIXEL * pixels[..., 1].sum(), rel=1e-4)
            and not fields["masked_area"][0]
        )
    before = Path("out/summary.csv").read_bytes()
    assert main(["summarize", "out", "--out", "out/summary.csv"]) == 1 and main(["summarize", "out"]) == 0
    assert Path("out/summary.csv").read_bytes() == before and Path("out/summary_2.gpkg").exists()


def test_zones_of_pixels_and_results_off_the_map_are_saved():
    labels = np.repeat([1, 2, 0], 64).reshape(12, 16)
    summarize(mapped(TRUTH), zones=labels).save("labels.gpkg")
    shapes = shapely.from_wkb(pyogrio.raw.read("labels.gpkg", layer="zones")[2])
    assert shapes[1].equals(shapely.box(*on_map(0, 8), *on_map(16, 4)))
    summarize(unmix(TRUTH @ SPECTRA, endmembers=LIBRARY)).save("plain.gpkg")
    facts, _, _, values = pyogrio.raw.read("plain.gpkg")
    assert dict(zip(facts["fields"], values, strict=True))["mapped_area"] == 192


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: summarize([]), "no result"),
        (lambda result: summarize(result.abundances), "not a ndarray"),
        (lambda result: summarize(result, confidence=90), "between 0 and 1"),
        (
            lambda result: summarize([result, replace(result, names=list("abc"), classes=None)]),
            "cannot be taken together",
        ),
        (
            lambda result: summarize(result, zones=write_shapes("z.gpkg", [shapely.box(90, 0, 99, 9)], id=[1])),
            "outside",
        ),
        (lambda result: summarize([result, result], plots_at(np.arange(9), TRUTH)), "no dates that tell them apart"),
        (lambda result: summarize(result).save("s.xlsx"), ".csv or .gpkg"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(mapped(TRUTH))


def test_plots_that_gave_the_spectra_are_left_out():
    cube = write_tiff("c.tif", TRUTH @ SPECTRA)
    purest = TRUTH.reshape(-1, 3).argmax(0)
    regions = {name: [divmod(pixel, 16)] for name, pixel in zip(NAMES, purest, strict=True)}
    result = unmix(cube, regions=regions)
    plots = plots_at(np.union1d(purest, np.arange(0, 192, 9)), TRUTH)
    summary = summarize(result, plots)
    assert summary.rows[0]["plots"] == len(plots["x"]) - 3 and "3 of the plots lie in the regions" in str(summary)
    with pytest.warns(UserWarning, match="3 of the places lie in the regions"):
        validate(result, plots)


def test_the_folder_of_a_run_on_several_cubes():
    west, east = (
        write_tiff("w.tif", TRUTH[:, :8] @ SPECTRA),
        write_tiff("e.tif", TRUTH[:, 8:] @ SPECTRA, transform=shifted(8)),
    )
    Path("broken.tif").write_text("no image")
    write_library("library.csv", SPECTRA, NAMES, [f"band {band}" for band in range(1, 6)])
    main(["unmix", west, "broken.tif", east, "--endmembers", "library.csv", "--linear", "--out", "out"])
    with pytest.warns(UserWarning, match="1 of the run's cubes could not be unmixed"):
        assert_areas(summarize("out"), TRUTH)
