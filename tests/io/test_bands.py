"""Bands by their names, bands that are no reflectance, and offsets that are missing or applied twice."""

import numpy as np
import pytest
from readback import S2_BANDS, S2_SPECTRA, assert_reads_as, read_back, s2_scene, times_10000
from support import write_envi, write_library, write_tiff

from torch_mlm._io.bands import choose_bands, describe_bands
from torch_mlm._io.cube import from_array
from torch_mlm._io.libraries.load import load_library
from torch_mlm._io.wavelengths import named_wavelengths

X = s2_scene()
NDVI = (X[..., 6] - X[..., 2]) / (X[..., 6] + X[..., 2])
S2_CENTRES = [492, 560, 665, 704, 740, 783, 833, 865, 1614, 2202]
DRONE = [475, 560, 668, 717, 842]
E = S2_SPECTRA[:, [0, 1, 2, 3, 6]]


def cube_with(**fields):
    return from_array(np.ones(len(next(iter(fields.values())))), **fields)


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["Blue", "Green", "Red", "NIR", "RedEdge"], [0, 1, 2, 4, 3]),
        (["red", "green", "Near IR", "Red edge"], [2, 1, 4, 3]),
    ],
)
def test_colours_pair_with_wavelengths_either_way_round(names, order):
    by_wavelength = write_library("w.csv", E, "abc", DRONE)
    assert np.array_equal(load_library(by_wavelength, cube_with(band_names=names)).values, E[:, order])
    by_colour = write_library("c.csv", E[:, order], "abc", names)
    found = load_library(by_colour, cube_with(wavelengths=np.array(DRONE, float))).values
    assert np.array_equal(found[:, order], E[:, order]) and np.isnan(np.delete(found, order, 1)).all()


def test_colours_are_too_vague_for_a_finely_sampled_library():
    fine = np.arange(400, 1000, 5)
    with pytest.raises(ValueError, match="cube lists no wavelengths.*--wavelengths"):
        load_library(write_library("l.csv", [fine / 2000], "a", fine), cube_with(band_names=["Green", "Red", "NIR"]))


def test_a_sensors_bands_go_by_their_colours():
    path = write_envi("c.img", X[..., :4], band_names=["nir08", "red", "swir16", "green"])
    assert read_back(path, sensor="landsat8").cube.wavelengths.tolist() == [865, 655, 1609, 561]


@pytest.mark.parametrize(
    ("names", "expected"),
    [(["Band_503", "Band_510"], [503, 510]), (["Blue-444", "Red edge-705"], [444, 705]), (["b 401", "b 402"], None)],
)
def test_wavelengths_without_a_unit_in_names(names, expected):
    found = named_wavelengths(names)
    assert (found and found.centres.tolist()) == expected


@pytest.mark.parametrize("name", ["NDVI", "LWIR", "ST_B10", "Thermal IR", "AOT"])
def test_a_band_whose_name_is_no_reflectance_is_left_out(name):
    found = read_back(write_envi("c.img", np.dstack([X, NDVI / 2]), band_names=[*S2_BANDS, name]))
    assert_reads_as(found, X)
    assert name in found.notes and not found.warnings
    for library in (S2_SPECTRA, write_library("l.csv", S2_SPECTRA, "abc", found.cube.wavelengths[:10] + 1)):
        assert np.array_equal(load_library(library, found.cube).values[:, :10], S2_SPECTRA)


@pytest.mark.parametrize(
    ("scale", "extra", "cause"),
    [(1, 295 + NDVI, "thermal"), (1, 25 + NDVI, "thermal"), (1, NDVI, "index"), (1e4, NDVI / 2, "index")],
)
def test_a_band_whose_values_are_no_reflectance_is_left_out_with_a_warning(scale, extra, cause):
    found = read_back(np.dstack([X * scale, extra]))
    assert_reads_as(found, X)
    assert found.warnings.startswith("Band 11 ") and cause in found.warnings


def test_the_users_choice_of_bands_stands():
    assert read_back(np.dstack([X, NDVI]), bands="1-11").used.all()


def test_landsats_temperature_in_last_place_is_named():
    stored = np.dstack([(X[..., :6] + 0.2) / 2.75e-5, 44_000 + 500 * NDVI]).astype("u2")
    assert "Band 7 is near 1, far above all the others. If it is a thermal" in read_back(stored, sensor="L8").warnings


@pytest.mark.parametrize("order", [list(range(10)), [0, 1, 2, 3, 4, 5, 6, 8, 9, 7], [0, 1, 2, 6, 3, 4, 5, 7, 8, 9]])
def test_an_unnamed_stack_of_sentinel_2_is_read_in_the_order_that_its_values_show(order):
    found = read_back(X[..., order], sensor="sentinel2")
    assert found.cube.wavelengths.tolist() == [S2_CENTRES[band] for band in order]
    assert bool(found.warnings) == (order != sorted(order))


def test_an_offset_that_is_applied_twice_is_named():
    assert "applied twice" in read_back(times_10000(X), offset=-0.1).warnings
    assert not read_back(times_10000(X, 1000), offset=-0.1).warnings


def test_only_a_satellites_scale_looks_offset():
    assert "looks offset" in read_back(times_10000(X, 1000)).warnings
    assert "looks offset" in read_back(times_10000(X, 1000), scale=10_000).warnings
    assert not read_back((X * 32768).astype("u2"), scale=32768).warnings
    assert not read_back(times_10000(X, 1000), offset=0).warnings


def test_a_scale_that_drops_the_files_offset_is_warned_of():
    path = write_envi("c.img", times_10000(X), data_gain_values=[1e-4] * 10, data_offset_values=[0.01] * 10)
    assert "replaces the file's offset of 0.01" in read_back(path, scale=1e4).warnings
    assert not read_back(path, scale=1e4, offset=0.01).warnings


def test_spectra_from_an_image_of_one_line():
    for library in (write_tiff("l.tif", E[None]), write_tiff("c.tif", E[:, None]), write_envi("l.img", E[None] * 1e4)):
        np.testing.assert_allclose(load_library(library, cube_with(band_names=list("vwxyz"))).values, E, atol=1e-7)
    with pytest.raises(ValueError, match="image of 12 × 18 pixels, not a spectral library"):
        load_library(write_tiff("image.tif", X), from_array(X))


def test_ranges_of_bands():
    cube = cube_with(wavelengths=np.array(DRONE, float))
    assert describe_bands(choose_bands("0.475-0.56; 0.842 µm", cube)) == "1-2,5"
    for wrong in ("3-2", "0-2", "4-6", "red", "600-500nm"):
        with pytest.raises(ValueError, match="is no range of bands"):
            choose_bands(wrong, cube)
    with pytest.raises(ValueError, match="must be 5 booleans"):
        choose_bands([1, 2], cube)
    with pytest.raises(ValueError, match="lists no wavelengths"):
        choose_bands("400-500nm", from_array(E))
