"""Masks, white and dark references, alpha bands and fills: each is honoured by what its own file says."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from readback import S2_BANDS, assert_reads_as, read_back, s2_scene, times_10000
from scipy.io import savemat
from support import GRID, WAVELENGTHS, write_envi, write_tiff

X = s2_scene()
HIDDEN = np.zeros((12, 18), bool)
HIDDEN[2:6, 4:10] = True
CLEAR = (~HIDDEN).astype("u1")


@pytest.fixture
def cube():
    return write_tiff("cube.tif", X)


def named(path, *names):
    with rasterio.open(path, "r+") as file:
        file.descriptions = names
    return path


def mask_with_coordinates():
    coordinates = {"y": GRID.f - 15 - 30 * np.arange(12), "x": GRID.c + 15 + 30 * np.arange(18)}
    return xr.DataArray(~HIDDEN, coordinates, ("y", "x"), attrs={"crs": "EPSG:32633"})


MASKS = {
    "south-up": lambda: write_tiff("m.tif", CLEAR[::-1], transform=GRID @ rasterio.Affine(1, 0, 0, 0, -1, 12)),
    "coarser": lambda: write_tiff("m.tif", CLEAR[::2, ::2], transform=GRID @ GRID.scale(2)),
    "wider": lambda: write_tiff("m.tif", np.pad(CLEAR, 3), transform=GRID @ GRID.translation(-3, -3)),
    "no-data": lambda: write_tiff("m.tif", np.where(HIDDEN, 255, CLEAR), nodata=255),
    "on no map": lambda: write_envi("m.img", 255 * CLEAR[..., None], dtype="<u1"),
    "MATLAB": lambda: savemat("m.mat", {"keep": CLEAR}) or "m.mat",
    "NumPy": lambda: np.save("m.npy", ~HIDDEN) or "m.npy",
    "turned DataArray": lambda: mask_with_coordinates()[::-1].T,
    "NetCDF": lambda: mask_with_coordinates()[::-1].to_netcdf("m.nc") or "m.nc",
    "pixel numbers": lambda: xr.DataArray(~HIDDEN, {"y": range(12), "x": range(18)}, ("y", "x")),
    "SCL by its band": lambda: named(write_tiff("m.tif", np.where(HIDDEN, 8, 4).astype("u1")), "SCL"),
    "SCL by its file": lambda: write_tiff("T33_SCL_20m.tif", np.where(HIDDEN, 3, 6).astype("u1")),
    "plain, named SCL": lambda: write_tiff("from_scl.tif", CLEAR),
    "QA_PIXEL": lambda: write_tiff("LC08_QA_PIXEL.TIF", np.where(HIDDEN, 22280, 21824).astype("u2")),
    "QA60": lambda: xr.DataArray(np.where(HIDDEN, 1024, 0), dims=("y", "x"), name="QA60"),
    "Fmask": lambda: write_tiff("HLS.v2.0.Fmask.tif", np.where(HIDDEN, 66, 96).astype("u1")),
    "CF's classes": lambda: xr.DataArray(
        np.where(HIDDEN, 2, 0), dims=("y", "x"), attrs={"flag_values": [0, 2], "flag_meanings": "cloud_free cloud"}
    ),
}


@pytest.mark.parametrize("name", MASKS)
def test_every_kind_of_mask_hides_the_same_pixels(cube, name):
    found = read_back(cube, mask=MASKS[name]())
    assert_reads_as(found, X, HIDDEN)
    assert not found.warnings


def test_what_a_shifted_mask_does_not_reach_is_left_out_with_a_warning(cube):
    found = read_back(cube, mask=write_tiff("m.tif", np.roll(CLEAR, -3, 1), transform=GRID @ GRID.translation(3, 0)))
    assert_reads_as(found, X, HIDDEN | (np.arange(18) < 3))
    assert "does not reach 36 of the cube's pixels" in found.warnings


def test_codes_without_a_name_are_warned_of(cube):
    found = read_back(cube, mask=np.where(HIDDEN, 8, 4))
    assert found.valid.all() and "several values (4, 8)" in found.warnings


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (lambda: write_tiff("m.tif", CLEAR, transform=GRID @ GRID.translation(100, 0)), "wholly outside"),
        (lambda: CLEAR.T, r"\(12, 18\) pixels, but has the shape \(18, 12\)"),
        (lambda: CLEAR[0], "has the shape"),
        (lambda: CLEAR.astype(str), "True or False"),
        (lambda: write_tiff("m.tif", X[..., :3]), "has 3 bands"),
        (lambda: 0 * CLEAR, "the mask leaves out all"),
        (lambda: write_tiff("SCL.tif", 9 + 0 * CLEAR), "cloud"),
    ],
)
def test_a_mask_that_cannot_serve_is_refused(cube, mask, message):
    with pytest.raises(ValueError, match=message):
        read_back(cube, mask=mask())


@pytest.mark.parametrize(("dtype", "opaque"), [("u2", 65535), ("u2", 255), ("f4", 1)])
def test_an_alpha_band_masks_a_mosaic_of_any_number_of_bands(dtype, opaque):
    stored = np.dstack([np.where(HIDDEN[..., None], 65535, times_10000(X[..., :5])), opaque * (~HIDDEN)]).astype(dtype)
    with rasterio.open(write_tiff("marked.tif", stored), "r+") as file:
        file.colorinterp = [*file.colorinterp[:5], ColorInterp.alpha]
    described = write_envi("named.img", stored, band_names=[*"abcde", "Alpha"])
    for source in ("marked.tif", described):
        assert_reads_as(read_back(source, scale=32768), X[..., :5] * 1e4 / 32768, HIDDEN)


def test_a_band_of_flags_in_the_cube_masks_it():
    stored = np.dstack([times_10000(X), np.where(HIDDEN, 9, 5)]).astype("u2")
    assert_reads_as(read_back(named(write_tiff("c.tif", stored), *S2_BANDS, "SCL")), X, HIDDEN)
    stored[..., -1] = 8
    with pytest.raises(ValueError, match="c.tif: No pixel is usable: the scene is wholly cloudy, since SCL"):
        read_back(named(write_tiff("c.tif", stored), *S2_BANDS, "SCL"))


@pytest.mark.parametrize(("fill", "scale"), [(9999, 1e4), (1, 1e4), (20_000, 1e4), (1, 1), (255, 100)])
def test_an_unstated_constant_fill_is_masked_and_does_not_decide_the_scale(fill, scale):
    found = read_back(np.where(HIDDEN[..., None], fill, X * scale))
    assert_reads_as(found, X, HIDDEN)
    assert f"same value, {fill}, in every band" in found.warnings


def test_a_grey_surface_is_no_fill():
    alone = np.where(HIDDEN[..., None], 0.5, X)
    found = read_back(alone)
    assert found.valid.all() and "If they are a no-data fill" in found.warnings
    alone[0, 0] = 0.95 * 0.5 + 0.05 * X[0, 0]
    found = read_back(times_10000(alone))
    assert found.valid.all() and not found.warnings


LAMP = 2000 + 1500 * np.sin(np.linspace(0, 3, 40))
SAMPLE = np.linspace(0.2, 0.6, 12 * 18 * 40).reshape(12, 18, 40)


@pytest.fixture
def counts():
    return write_envi("raw.img", 100 + LAMP * SAMPLE, wavelength=WAVELENGTHS)


def white_strip():
    return np.tile(100 + LAMP, (5, 18, 1))


def with_white(counts, white):
    return read_back(counts, white=white, dark=np.full(40, 100))


def test_no_data_in_a_white_reference_is_left_out_of_its_mean(counts):
    white = white_strip()
    white[:3, 2:9] = white[:, 11] = 65535
    found = with_white(counts, write_envi("white.img", white, data_ignore_value=65535))
    assert_reads_as(found, SAMPLE, np.tile(np.arange(18) == 11, (12, 1)))
    assert not found.warnings


def test_a_white_reference_goes_by_its_wavelengths(counts):
    falling = write_envi("falling.img", white_strip()[..., ::-1], wavelength=WAVELENGTHS[::-1])
    assert_reads_as(with_white(counts, falling), SAMPLE)
    with pytest.raises(ValueError, match="wavelengths of the white reference fall.*--wavelengths"):
        with_white(100 + LAMP * SAMPLE, falling)

    fine = np.arange(390, 2001.0)
    np.savetxt("fine.txt", np.c_[fine, 100 + np.interp(fine, WAVELENGTHS, LAMP)])
    found = with_white(counts, "fine.txt")
    assert np.array_equal(found.used, WAVELENGTHS <= 2000)
    assert_reads_as(found, SAMPLE[..., found.used])


def test_a_white_frame_goes_by_its_map():
    lamp = LAMP * np.linspace(0.5, 1, 12)[:, None, None] * np.ones((18, 1))
    white = write_tiff("white.tif", lamp[::-1], transform=GRID @ rasterio.Affine(1, 0, 0, 0, -1, 12))
    assert_reads_as(read_back(write_tiff("raw.tif", lamp * SAMPLE), white=white), SAMPLE)


@pytest.mark.parametrize("ceiling", [4095, 3900])
def test_the_bands_in_which_the_white_is_saturated_are_dropped(ceiling):
    lamp = LAMP * 1.2
    found = read_back(lamp * SAMPLE, white=np.tile(lamp.clip(max=ceiling), (5, 18, 1)))
    assert np.array_equal(found.used, lamp < ceiling) and f"saturated at {ceiling}" in found.warnings
    assert_reads_as(found, SAMPLE[..., found.used])


@pytest.mark.parametrize(
    ("references", "message"),
    [
        ({"dark": LAMP}, "alone.*--white"),
        ({"white": LAMP[:30]}, "30 bands and the cube 40"),
        ({"white": np.tile(LAMP, (5, 7, 1))}, "7 columns and the cube 18"),
        ({"white": np.tile([[[4095.0]], [[4000.0]]], (1, 18, 40))}, "saturated at 4095 in every band"),
    ],
)
def test_references_that_cannot_serve_are_refused(references, message):
    with pytest.raises(ValueError, match=message):
        read_back(LAMP * SAMPLE, **references)
