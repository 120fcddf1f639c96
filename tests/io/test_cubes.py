from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray
from scipy.io import savemat
from support import WAVELENGTHS, write_envi, write_library

from torch_mlm import unmix

pytestmark = pytest.mark.filterwarnings("ignore:The cube states no scale", "ignore:Dataset has no geotransform")
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)
MAP_INFO = ["UTM", 1, 1, 500000, 4000000, 30, 30, 11, "North", "WGS-84"]


@pytest.fixture
def X(scene):
    """Reflectance that every format holds exactly."""
    return np.round(scene.cube, 4)


def stored(X):
    return np.round(X * 1e4)


def geotiff(X, **options):
    profile = {"count": 40, "height": 24, "width": 31, "dtype": "uint16", "crs": "EPSG:32611", "transform": TRANSFORM}
    with rasterio.open("cube.tif", "w", **profile, **options) as file:
        file.write(np.moveaxis(stored(X) * 2 + 1000, 2, 0))
        file.scales, file.offsets = [5e-5] * 40, [-0.05] * 40
        file.descriptions = [f"{nm} nm" for nm in WAVELENGTHS]
    return "cube.tif"


def labelled(X):
    x, y = 500_015 + 30 * np.arange(31), 3_999_985 - 30 * np.arange(24)
    crs = xarray.DataArray(0, attrs={"crs_wkt": rasterio.CRS.from_epsg(32611).to_wkt()})
    coords = {"wavelength": WAVELENGTHS / 1000, "y": y, "x": x, "spatial_ref": crs}
    return xarray.DataArray(np.moveaxis(X, 2, 0), coords, ("wavelength", "y", "x"), "rho")


def netcdf(X, engine):
    encoding = {"rho": {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -32000}}
    labelled(X).to_netcdf("cube.nc", engine=engine, encoding=encoding)
    return "cube.nc"


def neon(X):
    with h5py.File("cube.h5", "w") as file:
        file["SITE/Reflectance/Reflectance_Data"] = stored(X).astype("i2")
        file["SITE/Reflectance/Reflectance_Data"].attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=[-9999.0])
        metadata = file.create_group("SITE/Reflectance/Metadata")
        metadata["Spectral_Data/Wavelength"], metadata["Ancillary_Imagery/Weather"] = WAVELENGTHS, np.ones((24, 31, 3))
        metadata["Coordinate_System/Map_Info"] = ", ".join(map(str, [*MAP_INFO, "units=Meters", 0]))
        metadata["Coordinate_System/EPSG Code"] = "32611"
    return "cube.h5"


def matlab(**variables):
    savemat("cube.mat", variables)
    return "cube.mat"


def matlab_73(**variables):
    with h5py.File("cube.mat", "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(values).T for name, values in variables.items()})
    with open("cube.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return "cube.mat"


def shouted(X):
    write_envi("CUBE.IMG", X)
    Path("CUBE.HDR").write_text(Path("CUBE.hdr").read_text().upper().replace("\n", "\r\n"), "utf-8-sig")
    Path("CUBE.hdr").unlink()
    return "CUBE.IMG"


MAPPED = {
    "envi": lambda X: write_envi("cube", X, "bil", map_info=MAP_INFO, wavelength=WAVELENGTHS / 1000),
    "geotiff": geotiff,
    "tiled geotiff": lambda X: geotiff(X, tiled=True, blockxsize=16, blockysize=16, compress="deflate"),
    "netcdf4": lambda X: netcdf(X, "h5netcdf"),
    "netcdf3": lambda X: netcdf(X, "scipy"),
    "neon": neon,
    "xarray": labelled,
}
BARE = {
    "bsq": lambda X: write_envi("cube.img", stored(X), "bsq", ">i2", 13, reflectance_scale_factor=10000),
    "bip by header": lambda X: write_envi("cube.dat", 100 * X, "bip", ">f8") and "cube.hdr",
    "gain": lambda X: write_envi(
        "c", stored(X) + 500, dtype="<u2", data_gain_values=[1e-4] * 40, data_offset_values=[-0.05] * 40
    ),
    "upper case": shouted,
    "benchmark": lambda X: matlab(V=X.T.reshape(40, -1), nRow=np.uint8(24), nCol=np.uint8(31)),
    "hysupp": lambda X: matlab(Y=X.reshape(-1, 40).T, H=24, W=31, E=np.ones((40, 3)), A=np.ones((3, 744))),
    "mat": lambda X: matlab(anything=stored(X).astype("i2")),
    "mat 7.3": lambda X: matlab_73(anything=X),
    "benchmark 7.3": lambda X: matlab_73(Y=X.T.reshape(40, -1), nRow=24, nCol=31),
    "npy": lambda X: np.save("cube.npy", np.asfortranarray(X)) or "cube.npy",
    "npy bands first": lambda X: np.save("cube.npy", np.moveaxis(X, 2, 0).copy()) or "cube.npy",
    "npz": lambda X: np.savez("cube.npz", cube=X, wavelengths=WAVELENGTHS) or "cube.npz",
    "csv": lambda X: write_library("cube.csv", X.reshape(-1, 40), [f"plot {i}" for i in range(744)]),
}


@pytest.mark.parametrize("name", MAPPED | BARE)
def test_every_format_gives_the_same_abundances(scene, X, name):
    expected = unmix(X, endmembers=scene.endmembers).abundances
    found = unmix((MAPPED | BARE)[name](X), endmembers=scene.endmembers, memory="1MB").abundances
    np.testing.assert_allclose(found, expected.reshape(-1, 3) if name == "csv" else expected, atol=2e-5)


@pytest.mark.parametrize(("name", "format"), [*((name, "geotiff") for name in MAPPED), ("geotiff", "envi")])
def test_maps_keep_their_place_names_and_nodata(scene, X, name, format):
    library, mask = write_library("library.csv", scene.endmembers, ["sand", "clay", "grass"]), X[..., 0] != X[2, 3, 0]
    result = unmix(MAPPED[name](X), endmembers=library, mask=mask, out="out", format=format)
    np.testing.assert_allclose(result.wavelengths, WAVELENGTHS)
    with rasterio.open("out/abundances." + {"geotiff": "tif", "envi": "img"}[format]) as file:
        assert (file.crs.to_epsg(), file.transform, file.descriptions) == (32611, TRANSFORM, ("sand", "clay", "grass"))
        assert np.array_equal(file.read_masks(1) > 0, mask)
        np.testing.assert_allclose(np.moveaxis(file.read(), 0, 2), result.abundances, atol=1e-7)


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y"), None])
def test_a_single_step_of_time_leaves_the_map_in_its_place(scene, X, order):
    cube = labelled(X).expand_dims(time=1)
    if order:
        cube.transpose(..., *order).to_netcdf(cube := "cube.nc", engine="h5netcdf")
    settings = {"endmembers": scene.endmembers, "smoothness": "auto"}
    unmix(cube, **settings, out="out", memory="20kB")
    with rasterio.open("out/probability.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32611, TRANSFORM)
        np.testing.assert_allclose(file.read(1), unmix(X, **settings).probability, atol=2e-5)


def test_a_data_array_returns_with_its_coordinates(scene, X):
    cube = labelled(X)
    result = unmix(cube, endmembers=scene.endmembers)
    assert result.abundances.dims == ("y", "x", "endmember") and result.probability.x.equals(cube.x)
    assert result.endmembers.wavelength.equals(cube.wavelength)


def test_emits_lookup_table_puts_the_maps_on_the_ground(scene, X):
    X[..., 5], X[0, 0] = -0.01, -9999
    with h5py.File("emit.nc", "w") as file:
        file["reflectance"] = X.astype("f4")
        file["reflectance"].attrs["_FillValue"] = np.float32(-9999)
        file["sensor_band_parameters/wavelengths"], file["sensor_band_parameters/fwhm"] = WAVELENGTHS, [8.5] * 40
        file["sensor_band_parameters/good_wavelengths"] = np.arange(40) != 6
        file["location/glt_y"], file["location/glt_x"] = [[0, 24], [2, 1]], [[0, 31], [5, 1]]
        file.attrs.update(geotransform=[10, 0.5, 0, 50, 0, -0.5], spatial_ref=rasterio.CRS.from_epsg(4326).to_wkt())
    result = unmix("emit.nc", endmembers=scene.endmembers, out="out")
    assert np.flatnonzero(~result.bands_used).tolist() == [5, 6]
    with rasterio.open("out/probability.tif") as file:
        assert file.crs.to_epsg() == 4326 and file.bounds == (10, 49, 11, 50)
        np.testing.assert_equal(
            file.read(1), [[np.nan, result.probability[23, 30]], [result.probability[1, 4], np.nan]]
        )


def test_nodata_bad_bands_ranges_and_a_mask_file_are_honoured(scene, X):
    X[3, 4, 10] = 0.7777
    write_envi("cube", stored(X), dtype="<i2", data_ignore_value=7777, bbl=[0] + [1] * 39, wavelength=WAVELENGTHS)
    mask = write_envi("mask", np.arange(744).reshape(24, 31, 1) > 1, dtype="<u1")
    with pytest.warns(UserWarning, match="× 10,000"):
        result = unmix("cube", endmembers=scene.endmembers, mask=mask, bands="0.3-2.0um")
    assert np.argwhere(np.isnan(result.rmse)).tolist() == [[0, 0], [0, 1], [3, 4]]
    assert np.array_equal(result.bands_used, (WAVELENGTHS > 400) & (WAVELENGTHS <= 2000))


def test_scale_overrides_the_file(scene, X, solved):
    write_envi("cube", X * 5000, reflectance_scale_factor=10000)
    found = unmix("cube", endmembers=scene.endmembers, scale=5000)
    np.testing.assert_allclose(found.probability, solved.probability, atol=1e-3)


def test_ambiguous_files_name_the_flag(X):
    with pytest.raises(ValueError, match="--variable"):
        unmix(matlab(before=X, after=X), 3)
    assert unmix("cube.mat", 3, variable="after").abundances.shape == (24, 31, 3)
    np.save("noise.npy", np.random.default_rng(0).random((30, 34, 32)))
    with pytest.raises(ValueError, match="--band-axis"):
        unmix("noise.npy", 3)


def test_radiance_is_refused(X):
    sunlight = 40 * (WAVELENGTHS / 500) ** -2.5
    for cube in (write_envi("a", X * sunlight, wavelength=WAVELENGTHS), write_envi("b", X, data_units="uW/cm2/sr/nm")):
        with pytest.raises(ValueError, match="radiance.*--scale"):
            unmix(cube, 3)


@pytest.mark.parametrize("name", [name for name in MAPPED | BARE if name not in ("xarray", "csv", "bip by header")])
def test_a_truncated_file_is_refused_by_name(X, name):
    path = Path((MAPPED | BARE)[name](X))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=f"{path.name}.*truncated"):
        unmix(path, 3, out="out")
    assert not Path("out").exists()
