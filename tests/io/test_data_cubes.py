"""Datasets with a variable to each band, stacks of dates, batches, and arrays that are computed as they are read."""

import shutil
from pathlib import Path

import dask.array
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
import zarr
from readback import S2_BANDS, assert_reads_as, inspected, read_back, s2_scene, times_10000
from support import GRID, write_tiff

from torch_mlm._cli import main
from torch_mlm._io.cube import from_array
from torch_mlm._io.cubes import open_cube
from torch_mlm._io.dates import split_dates
from torch_mlm._io.image import share_bands
from torch_mlm._io.raw import RawArray
from torch_mlm._io.reading import Choices, Reading
from torch_mlm._io.source import date_in

DATES = ["2021-07-01", "2022-03-05T10:30:00", "2023-07-01"]
COMMON_NAMES = ["blue", "green", "red", "rededge1", "rededge2", "rededge3", "nir", "nir08", "swir16", "swir22"]
X = s2_scene(3)
CLOUDY = np.zeros((3, 12, 18), bool)
CLOUDY[1, 2:4, 5] = True


def stack(values=X):
    coordinates = {
        "time": np.array(DATES, "datetime64[ns]"),
        "y": GRID.f - 15 - 30 * np.arange(12),
        "x": GRID.c + 15 + 30 * np.arange(18),
        "band": S2_BANDS,
        "spatial_ref": xr.DataArray(0, attrs={"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()}),
    }
    return xr.DataArray(values, coordinates, ("time", "y", "x", "band"), "reflectance")


def dataset(names=S2_BANDS):
    """As odc-stac loads it."""
    bands = stack(times_10000(X)).assign_coords(band=names).to_dataset("band")
    for name in names:
        bands[name].attrs["nodata"] = 0
    return bands.assign(SCL=(("time", "y", "x"), np.where(CLOUDY, 9, 4).astype("u1")), ndvi=bands[names[0]] / 1e4)


def saved(source, name, **options):
    if name.endswith(".zarr"):
        source.to_zarr(name, consolidated=False, **options)
    else:
        source.to_netcdf(name, **options)
    return name


def packed(source):
    for name in S2_BANDS:
        source[name] = (source[name].astype("i2") + 1000).assign_attrs(scale_factor=1e-4, add_offset=-0.1)
    return source.assign(SCL=source.SCL.astype("i2"))


WITH_CLOUD_FLAGS = {
    "Dataset": dataset,
    "common names": lambda: dataset(COMMON_NAMES),
    "dask": lambda: dataset().chunk(time=1, y=5),
    "NetCDF-4": lambda: saved(dataset()[["SCL", *sorted(S2_BANDS)]], "c.nc"),
    "NetCDF-3, x before y": lambda: saved(packed(dataset()).transpose("time", "x", "y"), "c.nc", engine="scipy"),
    "decoded by xarray": lambda: xr.decode_cf(packed(dataset())),
    "Zarr 2": lambda: saved(dataset(COMMON_NAMES), "c.zarr", zarr_format=2),
    "Zarr 3": lambda: saved(packed(dataset()), "c.zarr"),
}
WITHOUT = {
    "DataArray": stack,
    "time last": lambda: stack().transpose("band", "y", "x", "time"),
    "one variable": lambda: stack().to_dataset(),
    "NetCDF-4, one variable": lambda: saved(stack().transpose("time", "band", "y", "x"), "c.nc"),
    "NetCDF-4, time last": lambda: saved(stack().transpose("x", "y", "time", "band"), "c.nc"),
    "Zarr, one variable": lambda: saved(stack(), "c.zarr", zarr_format=2),
}


@pytest.mark.parametrize("name", WITH_CLOUD_FLAGS | WITHOUT)
def test_a_stack_gives_a_georeferenced_cube_to_each_date(name):
    sources = split_dates((WITH_CLOUD_FLAGS | WITHOUT)[name](), Reading())
    assert [source.date for source in sources] == DATES
    found = read_back(sources[1])
    assert_reads_as(found, X[1], CLOUDY[1] if name in WITH_CLOUD_FLAGS else None)
    assert (found.cube.date, found.cube.sensor, found.warnings) == (DATES[1], "sentinel2", "")
    assert found.cube.place.transform == GRID.to_gdal() and "32633" in found.cube.place.crs


def test_a_dataset_keeps_its_order_and_a_file_goes_by_wavelength():
    bands = xr.Dataset({f"Band_{nm}": (("y", "x"), X[0, ..., j]) for j, nm in enumerate((900, 1200, 500))})
    assert read_back(bands).cube.wavelengths.tolist() == [900, 1200, 500]
    assert_reads_as(read_back(saved(bands, "c.nc")), X[0][..., [2, 0, 1]])
    numbered = xr.Dataset({f"layer{n}": (("y", "x"), X[0, ..., j]) for j, n in enumerate((10, 2, 1))})
    assert read_back(saved(numbered, "n.nc")).cube.band_names == ["layer1", "layer2", "layer10"]


def test_a_whole_cube_outranks_the_pictures_beside_it():
    cube = stack().isel(time=0)
    beside = {colour: cube.isel(band=0, drop=True) for colour in ("red", "green", "blue")}
    found = read_back(xr.Dataset({"rho": cube, **beside}))
    assert_reads_as(found, X[0])
    assert found.cube.date == DATES[0]


def test_xees_longitude_before_latitude_and_stackstacs_corners():
    xee = dataset().isel(time=[0]).drop_vars("spatial_ref").rename(x="X", y="Y").transpose("time", "X", "Y")
    place = open_cube(xee.assign_attrs(crs="EPSG:32633"), Choices()).place
    assert place.crs == "EPSG:32633"
    assert rasterio.Affine.from_gdal(*place.transform) @ (2, 5) == GRID @ (5, 2)

    corners = stack().isel(time=0).drop_vars("spatial_ref").assign_attrs(crs="epsg:32633", transform=GRID)
    corners = corners.assign_coords(x=corners.x - 15, y=corners.y + 15)
    assert open_cube(corners, Choices()).place.transform == GRID.to_gdal()


def test_a_mask_with_dates_goes_to_the_step_of_its_date():
    second = split_dates(stack(), Reading())[1]
    scl = dataset().SCL
    for mask in (~CLOUDY, scl, scl.isel(time=[2, 0, 1]), ~CLOUDY[1]):
        assert_reads_as(read_back(second, mask=mask), X[1], CLOUDY[1])
    assert_reads_as(read_back(stack(), mask=scl), X, CLOUDY)
    assert_reads_as(read_back(stack(), mask=~CLOUDY[1]), X, CLOUDY[[1, 1, 1]])
    with pytest.raises(ValueError, match="no image for 2022-03-05"):
        read_back(second, mask=scl.isel(time=[0, 2]))


def test_cubes_whose_bands_differ_do_not_go_together():
    cube = stack().isel(time=0).assign_coords(band=list("abcdefghij"))
    with pytest.raises(ValueError, match="different orders"):
        share_bands([inspected(cube), inspected(cube[..., ::-1])])
    wavelengths = np.linspace(400, 900, 10)
    with pytest.raises(ValueError, match="differ by up to 3.0 nm"):
        share_bands([inspected(cube, wavelengths=wavelengths + shift) for shift in (0, 3)])


def test_a_folder_of_dated_images_comes_in_order_of_date(capsys):
    Path("dates").mkdir()
    names = [write_tiff(f"dates/{name}.tif", X[0]) for name in ("b_2021-07-01", "a_20230701")]
    assert split_dates("dates", Reading()) == list(map(Path, names))
    assert inspected(names[1]).date == "2023-07-01"
    assert main(["info", "dates"]) == 0 and "2, of which this is the first" in capsys.readouterr().out
    shutil.copy(names[1], "dates/mask_20230701.tif")
    assert split_dates("dates", Reading()) == ["dates"]
    for single in (names[0], X, stack().isel(time=[0])):
        assert split_dates(single, Reading())[0] is single


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("LC08_L2SP_044034_20240101_20240302_02_T1", "2024-01-01"),
        ("HLS.S30.T19LDD.2022166T144741.v2.0", "2022-06-15"),
        ("ENMAP01-____L2A-DT0000001867_20220724T104526Z_008", "2022-07-24"),
        ("PRS_L2D_STD_20200627102358_20200627102402_0001", "2020-06-27"),
        ("tile_20201399", None),
    ],
)
def test_dates_in_names(name, date):
    assert date_in(name) == date


@pytest.mark.parametrize("labelled", [False, True])
def test_a_dask_array_computes_only_the_chunks_that_are_read_and_each_once(labelled):
    computed = []

    def note(block, block_id=None):
        computed.append(block_id[:2])
        return block

    lazy = dask.array.from_array(X, (1, 4, 18, 10)).map_blocks(note, meta=X[:0])
    cube = open_cube(stack(lazy) if labelled else lazy, Choices(band_axis=-1))
    assert not computed
    rows = [cube.read(row, row + 1) for row in range(9, 16)]
    assert computed == [(0, 2), (1, 0)]
    assert np.array_equal(np.concatenate(rows), X.reshape(36, 18, 10)[9:16])


def test_any_rows_of_any_order_of_axes():
    values = np.arange(2 * 3 * 4 * 5 * 6).reshape(2, 3, 4, 5, 6)
    values.tofile("raw")
    for axis in range(5):
        expected = np.moveaxis(values, axis, -1)
        expected = expected.reshape(-1, *expected.shape[-2:])
        cube = from_array(RawArray(Path("raw"), values.shape, values.dtype), axis)
        for start, stop in ((0, 1), (3, 11), (5, 24), (0, len(expected))):
            assert np.array_equal(cube.read(start, stop), expected[start:stop])


def test_a_batch_has_its_bands_second_and_a_stack_has_them_last(scene):
    for images in (X, X[:, :, :12], scene.cube.reshape(2, 12, 31, 40), scene.cube[None, :, :24]):
        batch = np.ascontiguousarray(images.transpose(0, 3, 1, 2))
        found = read_back(batch)
        assert_reads_as(found, images)
        assert "batch" in found.notes and not found.warnings
        assert read_back(images).cube.shape == images.shape
    np.save("batch.npy", batch)
    assert read_back("batch.npy").cube.shape == images.shape
    noise = np.random.default_rng(0).random((2, 5, 16, 16))
    assert "--band-axis" in read_back(noise).warnings and not read_back(noise, band_axis=1).warnings


def test_a_bare_zarr_array():
    zarr.save_array("bare.zarr", X[0].transpose(2, 0, 1))
    assert_reads_as(read_back("bare.zarr", band_axis=0), X[0])


@pytest.mark.parametrize("order", [("y", "x", "time", "band"), ("band", "y", "time", "x")])
def test_time_comes_first_wherever_it_was(order):
    turned = stack().transpose(*order)
    clear = xr.DataArray(~CLOUDY, dims=("time", "y", "x"))
    bare = clear.transpose(*(axis for axis in order if axis != "band")).values
    for source, mask in ((turned, clear.T), (turned, bare), (saved(turned, "c.nc"), clear)):
        found = read_back(source, mask=mask)
        assert_reads_as(found, X, CLOUDY)
        assert found.cube.stack.dates == DATES and found.cube.stack.place.transform == GRID.to_gdal()


def test_variables_may_have_their_axes_in_different_orders():
    bands = dataset()
    bands = bands.assign(B03=bands.B03.transpose("x", "time", "y"), SCL=bands.SCL.transpose("y", "x", "time"))
    for source in (bands, saved(bands, "c.nc")):
        assert_reads_as(read_back(source), X, CLOUDY)


def on_grid(x, y, units="", mapping=None, **more):
    coordinates = {"x": ("x", x, {"units": units}), "y": ("y", y, {"units": units})} | more
    coordinates |= {"crs": ((), 0, mapping)} if mapping else {}
    return read_back(xr.DataArray(X[0], coordinates, ("y", "x", "band"))).cube.place


@pytest.mark.parametrize("false_easting", [None, 500_000, 500])
def test_coordinates_in_kilometres(false_easting):
    mapping = pyproj.CRS(32633).to_cf()
    if false_easting:
        mapping = {key: value for key, value in mapping.items() if key != "crs_wkt"} | {"false_easting": false_easting}
    place = on_grid(stack().x.values / 1000, stack().y.values / 1000, "km", mapping)
    assert place.transform == pytest.approx(GRID.to_gdal())
    assert pyproj.Transformer.from_crs(place.crs, 32633).transform(4e5, 6e6) == pytest.approx((4e5, 6e6))


def test_rounded_coordinates_are_a_grid_and_uneven_ones_are_none():
    x, y = 170 + 1e-4 * np.arange(18), 45 - 1e-4 * np.arange(12)
    place = on_grid(x.astype("f4"), y.astype("f4"), "degrees")
    assert place.crs == "EPSG:4326"
    assert place.transform == pytest.approx((170 - 5e-5, 1e-4, 0, 45 + 5e-5, 0, -1e-4), abs=4e-6)
    stale = {"crs_wkt": place.crs, "GeoTransform": "0 1 0 0 0 -1"}
    assert on_grid(np.arange(18.0) ** 1.2, y, mapping=stale).transform is None
    assert on_grid(x, y, epsg=32633).crs == "EPSG:32633"


def test_what_was_never_written_to_a_zarr_array_is_no_data():
    array = zarr.create_array("bare.zarr", shape=(12, 18, 10), chunks=(4, 18, 10), dtype="f4", fill_value=0.75)
    array[:8] = X[0, :8]
    for source in ("bare.zarr", array):
        assert_reads_as(read_back(source, band_axis=2), X[0], np.tile(np.arange(12)[:, None] >= 8, 18))
