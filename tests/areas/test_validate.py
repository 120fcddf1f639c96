from dataclasses import replace

import numpy as np
import pytest
import shapely
from maps import LIBRARY, NAMES, SPECTRA, fractions, inferred, mapped, on_map, plots_at, shifted, write_shapes
from support import write_tiff

from torch_mlm import calibrate, summarize, unmix, validate

TRUTH = fractions()


def worst(found):
    return max(scores["rmse"] for scores in found.values())


@pytest.fixture
def tiles():
    return [mapped(TRUTH[:, :8], "west"), mapped(TRUTH[:, 8:], "east", shifted(8))]


def test_a_polygon_across_two_tiles_is_compared_with_its_weighted_mean(tiles):
    shapes = [shapely.box(6.5, 2, 9, 3), shapely.Point(12.5, 7.5), shapely.Point(90, 0)]
    across = np.average(TRUTH[2, 6:9, 0], weights=[0.5, 1, 1])
    path = write_shapes("p.gpkg", shapes, 4326, grass_cover=[across, TRUTH[7, 12, 0], 0.5])
    with pytest.warns(UserWarning, match="1 of 3 places are outside"):
        found = validate(tiles, path)
    assert found["grass"]["n"] == 2 and worst(found) < 1e-4


def test_rows_and_columns_must_name_their_tile(tiles):
    table = {"row": [1, 2], "column": [3, 4], "grass": [TRUTH[1, 3, 0], TRUTH[2, 12, 0]]}
    with pytest.raises(ValueError, match="column named image"):
        validate(tiles, table)
    assert worst(validate(tiles, table | {"image": ["west.tif", "data/east.tif"]})) < 1e-6


def test_a_plot_goes_with_the_nearest_date():
    later = fractions(seed=1)
    series = [inferred(mapped(TRUTH), date="2022-05-01"), inferred(mapped(later), date="2022-08-01")]
    plots = plots_at(np.arange(9), later)
    assert worst(validate(series, plots | {"date": ["2022-07-24"] * 9})) < 1e-6
    assert worst(validate(series, plots | {"date": ["20220510"] * 9})) > 0.1
    with pytest.raises(ValueError, match="column named date"):
        validate(series, plots)
    with pytest.raises(ValueError, match="'03/04/2022' is unclear"):
        validate(series, plots | {"date": ["03/04/2022"] * 9})


def test_a_finer_class_raster_gives_fractions():
    classes = np.random.default_rng(0).integers(1, 4, (60, 80)).astype("u1")
    truth = np.stack([(classes == code).reshape(12, 5, 16, 5).mean((1, 3)) for code in (1, 2, 3)], 2)
    result = mapped(truth)
    classes[:5, :3] = 0
    path = write_tiff("classes.tif", classes, transform=shifted(size=0.2))
    found = validate(result, path, names=NAMES)
    assert found["soil"]["n"] == 12 * 16 - 1 and worst(found) < 1e-6
    with pytest.warns(UserWarning, match="taken as 1=grass, 2=soil, 3=roof"):
        assert worst(validate(result, path)) < 1e-6
    path = write_tiff("codes.tif", 40 - 10 * classes, transform=shifted(size=0.2), nodata=40)
    assert worst(validate(result, path, names=["30=grass", "20=soil", "10=roof"])) < 1e-6


@pytest.mark.parametrize("size", [0.5, 2])
def test_fractions_on_another_grid_are_compared_at_the_coarser(size):
    coarse = TRUTH.reshape(6, 2, 8, 2, 3).mean((1, 3))
    result, reference = (mapped(coarse), TRUTH) if size < 1 else (mapped(TRUTH), coarse)
    found = validate(result, write_tiff("t.tif", reference, transform=shifted(size=size)))
    assert found["grass"]["n"] == 48 and worst(found) < 1e-6


@pytest.mark.parametrize("names", [None, ["grass"]])
def test_class_codes_are_not_taken_for_percentages(names):
    codes = TRUTH.argmax(2).astype("u1") + 1
    for source in (write_tiff("codes.tif", codes), codes[..., None]):
        with pytest.raises(ValueError, match="class codes"):
            validate(mapped(TRUTH), source, names=names)


def test_points_of_known_class_are_pure():
    x, y = on_map([0.5, 1.5], [0.5, 0.5])
    found = validate(mapped(TRUTH), {"x": x, "y": y, "level_1": ["Soil", "grass"]})
    np.testing.assert_array_equal(found.measured, [[0, 1, 0], [1, 0, 0]])


def test_shade_is_taken_out_unless_it_was_measured():
    shade = np.random.default_rng(0).uniform(0, 0.6, (12, 16, 1))
    abundances = np.concatenate([TRUTH * (1 - shade), shade], 2)
    result = mapped(abundances, library=LIBRARY | {"dark": np.zeros(5)})
    found = validate(result, plots_at(np.arange(20), TRUTH))
    assert worst(found) < 1e-5 and "share of dark was taken out" in str(found)
    assert worst(validate(result, TRUTH)) < 1e-5 and worst(validate(result, abundances)) < 1e-5


def test_coverage_counts_the_intervals_that_hold():
    result = mapped(TRUTH)
    assert "coverage" not in validate(result, TRUTH)["grass"]
    bounds = TRUTH[..., None] + [-0.01, 0.01]
    bounds[:3, :, 0] += 0.1
    found = validate(replace(result, abundances_interval=bounds), TRUTH)
    assert [scores["coverage"] for scores in found.values()] == [0.75, 1, 1] and "75%" in str(found)


@pytest.mark.parametrize("size", [1, 2])
def test_plots_that_trained_the_map_do_not_flatter_it(size):
    rng = np.random.default_rng(0)
    corners = np.c_[np.divmod(rng.choice(48, 24, False), 8)] * 2
    shapes = [shapely.box(left, top, left + size, top + size) for top, left in corners]
    cover = np.array([TRUTH[top : top + size, left : left + size, 0].mean() for top, left in corners])
    plots = write_shapes("p.gpkg", shapes, grass=(cover**2 + rng.normal(0, 0.03, 24)).clip(0, 1))
    cube = write_tiff("c.tif", TRUTH @ SPECTRA + rng.normal(0, 0.01, (12, 16, 5)))
    calibration = calibrate(cube, plots, LIBRARY, model="linear")
    result = unmix(cube, calibration=calibration, out="out")
    found = validate("out", plots)
    assert "24 of the plots trained" in str(found) and "24 of the plots trained" in str(summarize(result, plots))
    if size == 1:
        flattered = np.sqrt(np.mean((result.abundances[(*corners.T, 0)] - found.measured[:, 0]) ** 2))
        assert (
            found["grass"]["rmse"] == pytest.approx(calibration.rmse, rel=1e-3) and flattered < 0.9 * calibration.rmse
        )

    # The same places in another year are judged by that year's map.
    later = unmix(write_tiff("d.tif", fractions(seed=1) @ SPECTRA), calibration=calibration)
    again = validate(later, plots)
    means = [later.abundances[top : top + size, left : left + size, 0].mean() for top, left in corners]
    assert again.estimated[:, 0] == pytest.approx(means, abs=1e-5) and "trained" not in str(again)


def test_a_list_of_spectra_is_paired_by_name():
    result = inferred(
        unmix(TRUTH[0, :3] @ np.array(list(LIBRARY.values())), endmembers=LIBRARY), pixel_names=list("abc")
    )
    assert worst(validate(result, {"sample": [7, 8], "name": ["C", "a"], "soil": TRUTH[0, [2, 0], 1]})) < 1e-5


@pytest.mark.parametrize(("folder", "plots"), [("shade_validate", "plots.csv"), ("validate_vector", "plots.gpkg")])
def test_reported_inputs(data, folder, plots):
    folder = data.parent / "inputs" / folder
    result = unmix(folder / "cube.tif", endmembers=folder / "library.csv", linear="shade" in folder.name)
    assert validate(result, folder / plots)["grass"]["mae"] < 0.01
