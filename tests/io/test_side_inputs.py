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
LEFT = np.tile(np.arange(18) < 7, (12, 1))
CLEAR = (~HIDDEN).astype("u1")


@pytest.fixture
def cube():
    return write_tiff("cube.tif", X)


def named(path, *names):
    with rasterio.open(path, "r+") as file:
        file.descriptions = names
    return path


def flags(codes, name=None, **attributes):
    return xr.DataArray(codes.astype("u2"), dims=("y", "x"), name=name, attrs=attributes)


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
    "named after clouds": lambda: write_tiff("scene_cloud_mask.tif", 1 - CLEAR),
    "clouds, with 0 as no-data": lambda: write_tiff("CloudMask_2024.tif", 255 * (1 - CLEAR), nodata=0),
    "clouds and shadows as classes": lambda: write_tiff("clouds.tif", (HIDDEN * (1 + np.arange(18) % 2)).astype("u1")),
    "free of clouds": lambda: write_tiff("cloud_free.tif", CLEAR),
    "no clouds": lambda: write_tiff("no_clouds_mask.tif", CLEAR),
    "a place that is named cloud": lambda: write_tiff("cloud_forest_plots.tif", CLEAR),
    "a comparison that kept its name": lambda: flags(HIDDEN, "cloud_mask", flag_values=[1], flag_meanings="cloud") == 0,
    "a legend in its long name": lambda: flags(1 - HIDDEN, "cloud", long_name="cloud mask (0 = cloudy, 1 = clear)"),
    "ENVI's class names": lambda: write_envi(
        "m.img",
        1 + HIDDEN[..., None],
        dtype="<u1",
        file_type="ENVI Classification",
        classes=3,
        class_names=["Unclassified", "Land", "Cloud"],
    ),
    "Digital Earth's fmask": lambda: flags(np.where(HIDDEN, 3, 5), "oa_fmask"),
    "s2cloudless": lambda: flags(1 + HIDDEN, "oa_s2cloudless_mask"),
    "CFMask": lambda: write_tiff("LC08_cfmask.tif", np.where(HIDDEN, 4, 0).astype("u1")),
    "Collection 1": lambda: flags(np.where(HIDDEN, 480, 322), "pixel_qa"),
    "Collection 2 by the old name": lambda: flags(np.where(HIDDEN, 23888, 21824), "pixel_qa"),
    "MODIS": lambda: flags(np.where(HIDDEN, 9, 8), "sur_refl_state_500m"),
    "MAJA": lambda: write_tiff("SENTINEL2A_CLM_R1.tif", (HIDDEN * 11).astype("u1")),
    "CF's 0 and 1": lambda: flags(HIDDEN, "q", flag_values=[0, 1], flag_meanings="clear cloud"),
    "CF's in a file": lambda: (
        flags(2 * HIDDEN, "q", flag_values=[0, 2], flag_meanings="land cloud").to_netcdf("m.nc") or "m.nc"
    ),
    "CF's fields of bits": lambda: flags(
        np.where(HIDDEN, 7, 5),
        "q",
        flag_masks=[3, 3, 4],
        flag_values=[1, 3, 4],
        flag_meanings="cloud_low cloud_high snow",
    ),
    "Open Data Cube's": lambda: flags(
        np.where(HIDDEN, 4, 1),
        "pq",
        flags_definition={
            "state": {"bits": [1, 2], "values": {"0": "valid", "2": "cloud"}},
            "land": {"bits": 0, "values": {"0": False, "1": True}},
        },
    ),
    "a Dataset": lambda: flags(CLEAR, "anything").to_dataset(),
    "a Dataset of two flags": lambda: xr.Dataset(
        {"cloud": flags(HIDDEN & LEFT), "cloud_shadow": flags(HIDDEN & ~LEFT).T, "snow": flags(LEFT)}
    ),
    "UDM2 without names": lambda: write_tiff(
        "m.tif", np.dstack([CLEAR, *[0 * CLEAR] * 4, HIDDEN, 90 + CLEAR, 2 * HIDDEN]).astype("u1")
    ),
    "EMIT 3 without names": lambda: np.dstack([*[0.0 * CLEAR] * 4, 0.2 + 0.7 * HIDDEN, HIDDEN, 3.5 * CLEAR]),
    "turned, with a projection": lambda: (
        flags(CLEAR).T.assign_coords(mask_with_coordinates().coords).assign_attrs(crs="EPSG:32633")
    ),
    "CF's classes": lambda: xr.DataArray(
        np.where(HIDDEN, 2, 0), dims=("y", "x"), attrs={"flag_values": [0, 2], "flag_meanings": "cloud_free cloud"}
    ),
}


@pytest.mark.parametrize("name", MASKS)
def test_every_kind_of_mask_hides_the_same_pixels(cube, name):
    found = read_back(cube, mask=MASKS[name]())
    assert_reads_as(found, X, HIDDEN)
    assert "keeps 88.9% of the pixels" in found.notes and not found.warnings


def test_flags_that_are_all_zero_are_a_clear_sky(cube):
    for name in ("QA60", "cloud_mask"):
        assert read_back(cube, mask=flags(0 * CLEAR, name)).valid.all()


def test_a_mask_that_keeps_the_clouds_is_refused():
    cloudy = np.where(HIDDEN[..., None], 0.7 + X / 10, X)
    for mask in (flags(HIDDEN, "cloud") > 0, flags(CLEAR, "cloud_mask")):
        with pytest.raises(ValueError, match="seems to keep the clouds"):
            read_back(cloudy, mask=mask)


@pytest.mark.parametrize(
    ("name", "hidden", "clear"),
    [
        ("SCL_20m", 9, 4),
        ("oa_fmask", 2, 1),
        ("pixel_qa", 224, 66),
        ("cloud_mask", 1, 0),
        ("dataMask", 0, 1),
        ("state_1km", 1033, 72),
    ],
)
def test_flags_beside_the_bands_mask_them(name, hidden, clear):
    codes = np.where(HIDDEN, hidden, clear)
    stack = xr.DataArray(np.dstack([X[..., :3], codes]), {"band": ["blue", "green", "red", name]}, ("y", "x", "band"))
    for source in (stack, stack.to_dataset("band")):
        assert_reads_as(read_back(source), X[..., :3], HIDDEN)


def test_flags_that_mean_nothing_are_named_unless_there_is_a_mask():
    bands = xr.DataArray(X, {"band": S2_BANDS}, ("y", "x", "band")).to_dataset("band").assign(quality=flags(HIDDEN))
    assert "codes of quality mean, so no cloud was masked" in read_back(bands).warnings
    assert not read_back(bands, mask=CLEAR).warnings


def test_what_a_shifted_mask_does_not_reach_is_left_out_with_a_warning(cube):
    found = read_back(cube, mask=write_tiff("m.tif", np.roll(CLEAR, -3, 1), transform=GRID @ GRID.translation(3, 0)))
    assert_reads_as(found, X, HIDDEN | (np.arange(18) < 3))
    assert "does not reach 36 of the cube's pixels" in found.warnings


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (lambda: write_tiff("m.tif", CLEAR, transform=GRID @ GRID.translation(100, 0)), "wholly outside"),
        (lambda: CLEAR.T, r"\(12, 18\) pixels, but has the shape \(18, 12\)"),
        (lambda: CLEAR[0], "has the shape"),
        (lambda: CLEAR.astype(str), "True or False"),
        (lambda: write_tiff("m.tif", X[..., :3]), "has 3 bands"),
        (lambda: np.where(HIDDEN, 8, 4), r"several values \(4 and 8\), and nothing says"),
        (lambda: flags(np.arange(216).reshape(12, 18), "cloud_probability"), "several values"),
        (lambda: xr.Dataset({"a": flags(CLEAR), "b": flags(CLEAR)}), "which of a and b is the mask"),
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


@pytest.mark.parametrize("key", ["tint", "shutter", "Integration time", "exposure (ms)"])
def test_a_white_reference_of_another_exposure_is_allowed_for(key):
    counts = write_envi("raw.img", 100 + 1.5 * LAMP * SAMPLE, **{key: 12})
    assert_reads_as(with_white(counts, write_envi("white.img", white_strip(), **{key: 8.0})), SAMPLE)


def test_a_white_reference_of_another_gain_is_refused():
    with pytest.raises(ValueError, match="exposure.*gain 6 and 0"):
        with_white(write_envi("raw.img", LAMP * SAMPLE, gain=6), write_envi("white.img", white_strip(), gain=0))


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
