"""What the formats' own documents say, and what cannot be reflectance."""

import warnings

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from support import WAVELENGTHS, write_envi, write_library, write_tiff

from torch_mlm import load, unmix
from torch_mlm._io.cubes import open_cube
from torch_mlm._io.reading import Choices
from torch_mlm._io.wavelengths import in_nanometres, named_wavelengths


def check(source, scene, solved, hidden=(), **settings):
    result = unmix(source, endmembers=scene.endmembers, **settings)
    assert np.argwhere(np.isnan(np.asarray(result.rmse))).tolist() == list(hidden)
    assert np.nanmax(abs(np.asarray(result.abundances) - solved.abundances)) < 0.003
    return result


def write_netcdf(stored, format="NETCDF4", mapping=None, **attributes):
    with netCDF4.Dataset("c.nc", "w", format=format) as file:
        for name, values in (
            ("y", 900 - 30.0 * np.arange(24)),
            ("x", 30.0 * np.arange(31)),
            ("wavelength", 10 * WAVELENGTHS),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file["wavelength"].units = "Angstrom"
        cube = file.createVariable("reflectance", stored.dtype, ("y", "x", "wavelength"))
        cube.set_auto_maskandscale(False)
        cube[:] = stored
        cube.setncatts(attributes | {"grid_mapping": "crs"})
        file.createVariable("crs", "i4").setncatts(mapping or {})
    return "c.nc"


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("scale", "gap", "attributes"),
    [
        (60_000, -2, {"_Unsigned": "true", "scale_factor": 1 / 60_000, "missing_value": np.int16(-2)}),
        (10_000, 12_000, {"scale_factor": 1e-4, "valid_range": np.array([-500, 11_000], "i2")}),
        (10_000, -900, {"scale_factor": 1e-4, "missing_value": np.array([-800, -900], "i2")}),
        (100_000 / 3, -32767, {"scale_factor": 0.003, "units": "percent"}),
    ],
)
def test_cf(scene, solved, format, scale, gap, attributes):
    stored = (scene.cube * scale).round().astype(int).astype("i2")
    stored[1, 2, 7] = gap
    result = check(write_netcdf(stored, format, **attributes), scene, solved, [[1, 2]])
    np.testing.assert_allclose(result.wavelengths, WAVELENGTHS)
    if format == "NETCDF4":
        for decoded in (True, False):
            with xr.open_dataset("c.nc", mask_and_scale=decoded) as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                check(file["reflectance"], scene, solved, [[1, 2]])


def test_the_map_survives_a_mapping_without_wkt_and_any_order_of_axes(scene, solved):
    mapping = {key: value for key, value in pyproj.CRS(32633).to_cf().items() if key != "crs_wkt"}
    path = write_netcdf(scene.cube, mapping=mapping)
    with xr.open_dataset(path, decode_coords="all") as file:
        for number, source in enumerate(
            (path, file["reflectance"], file["reflectance"].transpose("x", "wavelength", "y"))
        ):
            unmix(source, endmembers=scene.endmembers, out=f"out{number}")
            with rasterio.open(f"out{number}/probability.tif") as saved:
                assert pyproj.Transformer.from_crs(saved.crs, 32633).transform(5e5, 6e6) == pytest.approx((5e5, 6e6))
                assert next(saved.sample([(150, 840)]))[0] == pytest.approx(solved.probability[2, 5], abs=1e-5)


def test_ground_control_points_reach_the_maps(scene):
    points = [
        rasterio.control.GroundControlPoint(r, c, 10 + c / 100, 50 - r / 100) for r, c in ((0, 0), (0, 30), (20, 3))
    ]
    write_tiff("c.tif", scene.cube, gcps=points, crs="EPSG:4326", transform=None)
    unmix("c.tif", endmembers=scene.endmembers, out="out")
    load("out").save("again")
    with rasterio.open("again/abundances.tif") as file:
        assert [(p.row, p.x) for p in file.gcps[0]] == [(p.row, p.x) for p in points] and file.gcps[1] == "EPSG:4326"


def test_widths_survive_gdals_conversion_from_envi(scene):
    write_envi("c.img", scene.cube, wavelength=WAVELENGTHS, fwhm=[7] * 40, wavelength_units="Nanometers")
    with rasterio.open("c.img") as source:
        rasterio.shutil.copy(source, "converted.tif", driver="GTiff")
    cube = open_cube("converted.tif", Choices())
    assert cube.wavelengths == pytest.approx(WAVELENGTHS) and cube.widths == pytest.approx([7] * 40)


@pytest.mark.parametrize(
    ("values", "units"),
    [
        ([4000, 20_000], "Angstroms"),
        ([4e-4, 2e-3], "Millimeters"),
        ([25_000, 5000], "cm-1"),
        ([400, 2000], "um"),
        ([0.4, 2], "nm"),
    ],
)
def test_stated_units_win_unless_they_are_impossible(values, units):
    assert in_nanometres(values, units) == pytest.approx([400, 2000])


def test_a_range_in_a_description_gives_its_centre():
    found = named_wavelengths(["Blue (450-520 nm)", "Band 4 - 630 to 690 nm"])
    assert found.centres.tolist() == [485, 660] and found.widths.tolist() == [70, 60]


def test_a_fourth_byte_band_is_alpha_only_if_it_looks_so(scene):
    stored = (scene.cube[..., ::10] * 255).astype("u1")
    assert open_cube(write_tiff("four.tif", stored), Choices()).bands == 4
    stored[..., 3] = 255
    assert open_cube(write_tiff("alpha.tif", stored), Choices()).bands == 3


def test_scales_of_each_band_in_xarray_and_offsets_in_an_sli(scene, solved):
    gains = np.linspace(5e-5, 1e-4, 40)
    attributes = {"scales": tuple(gains), "offsets": (-0.1,) * 40, "scale_factor": 1.0}
    check(xr.DataArray((scene.cube + 0.1) / gains, dims=("y", "x", "band"), attrs=attributes), scene, solved)
    stored = (scene.endmembers[..., None] + 0.1) * 1e4
    write_envi("l.sli", stored, "bsq", data_gain_values=[1e-4], data_offset_values=[-0.1])
    np.testing.assert_allclose(unmix(scene.cube, endmembers="l.sli").endmembers, scene.endmembers, atol=1e-6)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_hdf5_file_may_be_open_before_and_is_closed_after(scene, solved, mode):
    with h5py.File("c.h5", "w") as file:
        file["reflectance"] = scene.cube
    with h5py.File("c.h5", mode) as file:
        check("c.h5", scene, solved, band_axis=2)
        assert file["reflectance"][0, 0, 0] == scene.cube[0, 0, 0]
    kept = check("c.h5", scene, solved, band_axis=2)
    with pytest.raises(ValueError) as error:
        unmix("c.h5", 99, band_axis=2)
    with h5py.File("c.h5", "w") as file:
        assert kept and error and not file.keys()


CASES = """
    sed_radiance_columns sig_misread asd_noise_refused statistics_columns long_table specchio_metadata envi_plot_names
    band_names_order wavelengths_in_band_names tiff_hdr_sidecar s2_offset artmo_parameters numbered_columns
"""
OTHER_NAMES = {
    "artmo_parameters": ["endmember 1", "endmember 2", "endmember 3"],
    "numbered_columns": ["Cluster3", "Cluster2", "Cluster1"],
}


@pytest.mark.parametrize("name", CASES.split())
def test_reported_cases(cases, name):
    folder = cases / name
    library = [*folder.glob("library.*"), *folder.glob("grass.*"), *folder.glob("others.csv")]
    cube = folder / ("cube.tif" if (folder / "cube.tif").exists() else "cube.hdr")
    result = unmix(cube, endmembers=library, **{"offset": -0.1, "scale": 1e4} if name == "s2_offset" else {})
    assert result.names == OTHER_NAMES.get(name, ["grass", "soil", "roof"]) and not result.warnings
    assert abs(result.abundances - np.load(folder / "truth.npy")).mean() < 0.002


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.transpose(2, 0, 1), "band axis"),
        (lambda cube: cube - cube.mean((0, 1)), "negative"),
        (lambda cube: cube * 1e-10, "cannot be reflectance"),
        (lambda cube: cube * 1e-3, "too small"),
    ],
)
def test_what_cannot_be_reflectance_is_named(scene, change, message):
    with warnings.catch_warnings(), pytest.raises((UserWarning, ValueError), match=message):
        warnings.simplefilter("error")
        unmix(change(scene.cube), 3)


def test_a_library_on_another_scale_is_named_and_can_be_set(scene, solved):
    library = write_library("l.csv", scene.endmembers / 2 * 255, "abc")
    with pytest.warns(UserWarning) as caught:
        unmix(scene.cube / 2, endmembers=library)
    assert "far brighter" in str(caught[0].message)
    np.testing.assert_allclose(
        unmix(scene.cube, endmembers=library, library_scale=127.5).abundances, solved.abundances, atol=1e-6
    )
