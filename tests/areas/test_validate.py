from dataclasses import replace

import numpy as np
import pytest
import shapely
from maps import LIBRARY, NAMES, fractions, inferred, mapped, on_map, plots_at, shifted, write_shapes
from support import write_tiff

from torch_mlm import unmix, validate
from torch_mlm._io.places.training import TrainingPlots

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


@pytest.mark.parametrize("placed", [True, False])
def test_training_plots_are_judged_by_their_held_out_values(placed):
    measured = TRUTH[0, :10]
    positions = np.c_[on_map(np.arange(10) + 0.5, np.full(10, 0.5), 4326)] if placed else None
    training = TrainingPlots(NAMES, measured, measured, measured + 0.1, positions)
    found = validate(inferred(mapped(TRUTH), training_plots=training.as_dict()), plots_at(np.arange(40), TRUTH))
    assert found["soil"]["bias"] == pytest.approx(0.1 * 10 / 40, abs=1e-5) and "10 of the plots trained" in str(found)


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
