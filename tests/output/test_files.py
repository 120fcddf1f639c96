"""One result's maps and tables, as other programs read them."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import GRID, write_tiff

from torch_mlm import load, unmix


@pytest.fixture
def placed(scene):
    scene.cube[2, 3] = np.nan
    library = dict(zip(["sand, {dry}", "clay", "grün"], scene.endmembers, strict=True))
    return unmix(write_tiff("c.tif", scene.cube), endmembers=library, classes=list("aab"), uncertainty=True)


@pytest.fixture
def thin_strips(monkeypatch):
    monkeypatch.setattr("torch_mlm._export.layers.STRIP_VALUES", 500)


def read(path):
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read(), strict=True))


def test_each_band_of_a_raster_holds_what_its_name_says(placed, thin_strips):
    placed.save("out")
    masked = np.where(np.isnan(placed.rmse), np.nan, 0)
    expected = {
        ("abundances", "grün"): placed.abundances[..., 2],
        ("shares", "clay"): placed.shares[..., 1],
        ("class_abundances", "a"): placed.abundances[..., :2].sum(2),
        ("abundances_std", "clay"): placed.abundances_std[..., 1],
        ("abundances_interval", "clay high"): placed.abundances_interval[..., 1, 1],
        ("class_abundances_interval", "b low"): placed.class_abundances_interval[..., 1, 0],
        ("probability_std", "probability_std"): placed.probability_std,
        ("scattering", "significant"): placed.scattering_significant + masked,
        ("scattering", "p-value"): placed.scattering_p_value,
        ("unexplained", "unexplained"): masked,
    }
    for (name, band), values in expected.items():
        np.testing.assert_allclose(read(f"out/{name}.tif")[band], values, atol=1e-6, err_msg=name)


def test_an_envi_header_keeps_a_name_with_commas_in_one_piece(placed):
    placed.save("out", format="envi")
    assert list(read("out/abundances.img"))[:2] == ["sand; ;dry;", "clay"]


def test_a_raster_that_does_not_read_back_is_an_error(solved, monkeypatch):
    monkeypatch.setattr("rasterio.io.DatasetWriter.write", lambda *_, **__: None)  # As on a full disk.
    with pytest.raises(OSError, match="could not be written whole.*full disk"):
        solved.save("out")
    assert not list(Path().iterdir())


def test_xarray_and_gdal_open_a_zarr_store_on_its_map(placed, thin_strips):
    pytest.importorskip("zarr", minversion="3")
    Path("out").mkdir()
    placed.save("out", format="zarr")
    maps = xr.open_zarr("out/maps.zarr", chunks=None)
    x, y = GRID * (6.5, 17.5)
    assert maps.abundances.sel(endmember="grün", x=x, y=y) == pytest.approx(placed.abundances[17, 6, 2])
    np.testing.assert_allclose(maps.rmse, placed.rmse, rtol=1e-6)
    assert rasterio.CRS.from_wkt(maps.spatial_ref.crs_wkt) == "EPSG:32633" and not list(Path("out").glob("*.tif"))
    with rasterio.open('ZARR:"out/maps.zarr":/rmse') as file:
        assert file.transform == GRID and file.crs == "EPSG:32633"
        np.testing.assert_array_equal(file.read(1), maps.rmse)
    np.testing.assert_array_equal(load("out").abundances, placed.abundances)


def test_a_format_that_cannot_be_written_is_refused_before_any_work(scene, solved, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ValueError, match="pip install"):
        unmix(scene.cube, 3, out="out", format="zarr")
    with pytest.raises(ValueError, match="'png'. Choose one of geotiff"):
        solved.save("out", format="png")
    assert not list(Path().iterdir())


def test_a_lists_table_says_which_map_each_column_is_of(scene):
    result = unmix(scene.cube[0], endmembers=dict(zip("abc", scene.endmembers, strict=True)), out="out")
    with open("out/abundances.csv", encoding="utf-8-sig") as file:
        last = list(csv.DictReader(file))[-1]
    expected = {
        "spectrum": 31,
        "b": result.abundances[-1, 1],
        "shares: b": result.shares[-1, 1],
        "rmse": result.rmse[-1],
    }
    assert {title: float(last[title]) for title in expected} == pytest.approx(expected, rel=1e-6)
