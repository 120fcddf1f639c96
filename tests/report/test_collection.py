"""What a run on several cubes gives: mosaics, one report, and one summary."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import GRID, write_library, write_tiff

from torch_mlm import make_scene, unmix, unmix_many
from torch_mlm._cli import main

NAMES = ["soil", "grass", "water"]


def tile_at(name, cube, row, column, pixel=1):
    place = GRID * GRID.translation(column, row) * GRID.scale(pixel)
    return write_tiff(name, cube, transform=place)


@pytest.fixture
def library(scene):
    return dict(zip(NAMES, scene.endmembers, strict=True))


@pytest.fixture
def dates(scene):
    """Files of one place, out of order."""
    days = ["2024-07-01", "2024-01-10", "2024-03-01"]
    cubes = [make_scene(endmembers=scene.endmembers, shape=(6, 8), seed=seed).cube for seed in range(3)]
    cubes[2][4, 5] = np.nan  # A cloud.
    return [write_tiff(f"s_{day}.tif", cube) for day, cube in zip(days, cubes, strict=True)]


@pytest.mark.parametrize("format", ["geotiff", "envi"])
def test_a_mosaic_holds_each_tile_in_its_place_and_moves_with_its_folder(scene, library, format):
    east = scene.cube[4:, 18:].copy()
    east[:, 0] = np.nan  # Where the tiles overlap, a masked edge must not cover its neighbour.
    files = [tile_at("west.tif", scene.cube[:, :20], 0, 0), tile_at("east.tif", east, 4, 18)]
    west, east = unmix_many(files, endmembers=library, out="out", format=format)
    expected = np.full((24, 31, 3), np.nan)
    expected[:, :20] = west.abundances
    expected[4:, 19:] = east.abundances[:, 1:]
    shutil.move("out", "moved")
    with rasterio.open("moved/abundances.vrt") as mosaic:
        np.testing.assert_allclose(mosaic.read().transpose(1, 2, 0), expected, atol=1e-7)
        assert mosaic.transform.almost_equals(GRID) and mosaic.crs == "EPSG:32633"
        assert list(mosaic.descriptions) == NAMES and np.isnan(mosaic.nodata)
    assert {path.stem for path in Path("moved").glob("*.vrt")} >= {"probability", "rmse", "shares", "unexplained"}


def test_one_report_shows_all_the_tiles(reader, scene, library):
    files = [tile_at("a#1.tif", scene.cube[:10, :12], 0, 0), tile_at("b.tif", scene.cube[10:14, :5], 4, 12, pixel=2)]
    fine, coarse = unmix_many(files, endmembers=library, out="out")
    reader.open()
    reader.click(9, 15)
    assert reader.position() == "b: Row 2, column 1"
    assert reader.fractions()[:3] == pytest.approx(coarse.abundances[2, 1], abs=6e-4)
    assert np.corrcoef(reader.curve("[data-name=measured]"), scene.cube[12, 1])[0, 1] > 0.9999
    reader.click(0, 20)
    assert reader.position() == "Between the tiles" and reader.page.is_hidden("#stepper")

    # The coarse tile's pixels are four times as large, and count so.
    soil = (fine.abundances[..., 0].sum() + 4 * coarse.abundances[..., 0].sum()) / (120 + 4 * 20)
    assert reader.table("#shares")[1] == ["soil", f"{soil:.1%}"]
    assert reader.table("#cubes")[2][2] == f"{coarse.abundances[..., 0].mean():.1%}"
    reader.page.click("#cubes a")
    reader.page.wait_for_function("() => document.title === 'a#1.tif'")


def test_a_reader_steps_through_the_dates_and_sees_a_pixels_series(reader, dates, library):
    july, january, march = unmix_many(dates, endmembers=library, out="out")
    page = reader.page
    reader.open()
    reader.click(2, 3)
    assert reader.position() == "2024-01-10: Row 2, column 3"
    page.click("#next")
    assert reader.fractions()[:3] == pytest.approx(march.abundances[2, 3], abs=6e-4)
    page.keyboard.press("]")
    assert reader.position() == "2024-07-01: Row 2, column 3" and page.input_value("#frame") == "2024-07-01"

    grass = [result.abundances[2, 3, 1] for result in (january, march, july)]
    assert np.corrcoef(reader.curve("#series [data-name=grass]"), grass)[0, 1] > 0.9999
    means = [np.nanmean(result.abundances[..., 1]) for result in (january, march, july)]
    assert np.corrcoef(reader.curve("#shares [data-name=grass]"), means)[0, 1] > 0.999
    reader.click(4, 5)
    assert len(reader.curve("#series [data-name=grass]")) == 2 and not list(Path("out").glob("*.vrt"))


def test_dates_make_one_zarr_store_with_a_time_axis(dates, library):
    pytest.importorskip("zarr", minversion="3")
    july, *_ = unmix_many(dates, endmembers=library, out="out", format="zarr")
    maps = xr.open_zarr("out/maps.zarr", chunks=None)
    assert maps.time.dt.month.values.tolist() == [1, 3, 7]
    np.testing.assert_allclose(maps.abundances.sel(time="2024-07-01", endmember="water"), july.abundances[..., 2], 1e-6)


def test_cubes_with_no_common_ground_are_shown_one_by_one(reader, scene, library):
    far_apart = [tile_at("a.tif", scene.cube[:5, :5], 0, 0), tile_at("b.tif", scene.cube[5:9, :7], 5000, 5000)]
    _, second = unmix_many(far_apart, endmembers=library, out="out")
    reader.open()
    reader.page.select_option("#frame", "b")
    reader.click(3, 6)
    assert reader.fractions()[:3] == pytest.approx(second.abundances[3, 6], abs=6e-4)
    assert reader.page.inner_text("#series") == ""


def test_the_command_sums_up_all_the_tiles(scene, capsys):
    dry = make_scene(endmembers=scene.endmembers[:2], shape=(10, 10), max_probability=0.3).cube
    lake = make_scene(endmembers=scene.endmembers[2:], shape=(10, 30), max_probability=0.3).cube
    strange = np.linspace(0.9, 0, 40) ** 4 * np.ones((10, 10, 1))
    files = [tile_at("dry.tif", dry, 0, 0), tile_at("lake.tif", lake, 0, 10), tile_at("odd.tif", strange, 10, 0)]
    command = ["unmix", "--endmembers", write_library("l.csv", scene.endmembers, NAMES)]

    assert main([*command, "--out", "two", "--", *files[:2]]) == 0
    printed = capsys.readouterr().out
    assert "No pixel holds" not in printed and "in all 2 cubes" in printed and str(Path("two/report.html")) in printed
    assert float(printed.split("water")[-1].split("%")[0]) == pytest.approx(75, abs=1)

    assert main([*command, "--out", "three", "--", *files]) == 0
    assert "poor in 1. To see what is unexplained, open the report of odd." in capsys.readouterr().out


def test_a_reader_steps_through_one_stack(reader, scene, library):
    times = np.array(["2024-01-10", "2024-03-01", "2024-07-01"], "datetime64[ns]")
    cube = xr.DataArray(scene.cube.reshape(3, 8, 31, 40), {"time": times}, ("time", "y", "x", "band"))
    result = unmix(cube, endmembers=library, out="out")
    reader.open()
    reader.click(2, 3)
    reader.page.click("#next")
    assert reader.position() == "2024-03-01: Row 2, column 3"
    assert reader.fractions()[:3] == pytest.approx(result.abundances[1, 2, 3].values, abs=6e-4)
    assert np.corrcoef(reader.curve("[data-name=measured]"), cube[1, 2, 3])[0, 1] > 0.9999
    assert np.corrcoef(reader.curve("#series [data-name=grass]"), result.abundances[:, 2, 3, 1])[0, 1] > 0.9999


def test_many_tiles_give_one_warning_that_links_to_each_and_each_links_back(reader, scene, library):
    cubes = [scene.cube[:6, :6].copy() for _ in range(3)]
    cubes[1][:2] = cubes[2][:3] = np.linspace(0.9, 0, 40) ** 4
    files = [tile_at(f"{name}.tif", cube, 0, 6 * k) for k, (name, cube) in enumerate(zip("abc", cubes, strict=True))]
    with pytest.warns(UserWarning, match="^b and c: For example, in b: The fit is poor") as caught:
        results = unmix_many(files, endmembers=library, model="multilinear", out="out")
    assert sum("fit is poor" in str(warning.message) for warning in caught) == 1
    page = reader.page
    reader.open()
    explained = np.concatenate([result.abundances[~result.unexplained] for result in results])
    assert reader.table("#shares")[1] == ["soil", f"{explained[:, 0].mean():.1%}"] and page.is_hidden("#back")
    assert page.locator("#warnings a").all_inner_texts() == ["b", "c"] and "27.8%" in page.inner_text("#shares-doubt")
    page.click("#warnings a")
    page.wait_for_function("() => document.title === 'b.tif'")
    page.click("#back")
    page.wait_for_function("() => document.title === '3 unmixed cubes'")


def test_a_material_of_a_large_library_has_one_colour_in_every_tile(reader):
    scene = make_scene(14, (2, 6, 8), bands=40, per_pixel=2, model="linear")
    unmix_many(list(scene.cube), endmembers=scene.endmembers, linear=True, out="out")
    colours = []
    for folder in ("out", "out/cube_1", "out/cube_2"):
        reader.open(folder)
        lines = reader.page.locator("#spectra [data-name]").all()
        colours += [(line.get_attribute("data-name"), line.get_attribute("stroke")) for line in lines]
    assert len(set(colours)) == len(dict(colours)) == len({stroke for _, stroke in colours}) > 12
