"""Which band is which, by the whole set of names, and how a library's bands meet a cube's."""

import numpy as np
import pytest
import xarray as xr
from readback import read_back, told
from support import write_library

from torch_mlm import make_scene, unmix
from torch_mlm._common.remarks import Level
from torch_mlm._io.libraries.load import load_library

S2 = [492, 560, 665, 704, 740, 783, 833, 865, 1614, 2202]
OLI = [443, 482, 561, 655, 865, 1609, 2201]
TM = [485, 560, 660, 835, 1650, 2220]
MODIS = [645, 858, 469, 555, 1240, 1640, 2130]
RED_EDGES = "blue green red red_edge_1 red_edge_2 red_edge_3"


def stack(names):
    names = names.split() if isinstance(names, str) else names
    values = np.random.default_rng(0).uniform(0.05, 0.5, (5, 6, len(names)))
    values[..., np.equal(names, "scl")] = 4
    return xr.DataArray(values, {"band": names}, ("y", "x", "band"))


def numbered(pattern, numbers):
    return [pattern.format(number) for number in numbers]


def paired(names, titles, **settings):
    """For each of the cube's bands, the number of the library's column that it gets, from 1, or 0."""
    library = write_library("l.csv", [np.arange(1, len(titles) + 1) / 100], ["a"], titles)
    found = load_library(library, read_back(stack(names), **settings).cube)
    return np.nan_to_num(100 * found.values[0]).round(6).tolist(), told(found, Level.WARNING)


@pytest.mark.parametrize(
    ("names", "wavelengths"),
    [
        (numbered("nbart_{}", f"{RED_EDGES} nir_1 nir_2 swir_2 swir_3".split()), S2),
        ("nbart_red nbart_nir_1 nbart_swir_2", [665, 833, 1614]),
        (f"{RED_EDGES} nir nir_narrow swir_1 swir_2 SMAD count", S2),
        ("blue green red nir swir16 scl", [492, 560, 665, 833, 1614]),
        ("B02_10m B03_10m B04_10m AOT_10m", S2[:3]),
        ("B2 B3 B4 B8 B11 B12", [492, 560, 665, 833, 1614, 2202]),
        ("B1 B2 B3 B4 B5 B6 B7 B8 B9 B10 B11 B12 B8A", [443, *S2[:7], 1614, 2202, 865]),
        ("B2_median B8A_median B11_median B2_stdDev B8A_stdDev B11_stdDev", [492, 865, 1614]),
        (numbered("SR_B{}", "1234567") + ["ST_B10", "SR_QA_AEROSOL"], OLI),
        (numbered("sr_band{}", "123457"), TM),
        (numbered("Band {}", "123457"), TM),
        ("B2 B3 B4 B5 B6 B7 B10 B11", OLI[1:]),
        ("coastal blue green red nir08 swir16 swir22 lwir11", OLI),
        (numbered("sur_refl_b0{}", "1234567") + ["SolarZenith"], MODIS),
        (numbered("Nadir_Reflectance_Band{}", "143") + ["BRDF_Albedo_Band_Mandatory_Quality_Band1"], [645, 555, 469]),
        ("SurfReflect_I1 SurfReflect_I2 SurfReflect_I3 SurfReflect_M3", [640, 865, 1610, 488]),
        ("B01 B02 B3N B04 B10", [560, 660, 810, 1650]),
        ("Oa04_reflectance Oa06_reflectance Oa17_reflectance", [490, 560, 865]),
        ("coastal_blue blue green_i green yellow red rededge nir", [443, 490, 531, 565, 610, 665, 705, 865]),
        (["Band 1 (0.45)", "Band 2 (0.55)", "Band 3 (0.65)", "Slope"], [450, 550, 650]),
        ("Rrs_443 Rrs_555 Rrs_670 Rrs_unc_443 solar_zenith", [443, 555, 670]),
    ],
)
def test_a_set_of_names_gives_each_band_its_wavelength(names, wavelengths):
    found = read_back(stack(names))
    assert found.cube.wavelengths[found.used].tolist() == wavelengths
    assert "marks" not in found.notes and "were left out" not in found.warnings


@pytest.mark.parametrize(
    "names",
    [
        numbered("B{}", range(1, 8)),
        numbered("B{}", range(2, 8)),
        numbered("b{}", range(1, 13)),
        ["red", "green", "nir"],
    ],
)
def test_names_that_any_sensor_could_have_give_no_wavelengths(names):
    found = read_back(stack(names))
    assert found.cube.wavelengths is None and found.used.all()


def test_numbers_that_only_count_are_the_usual_bands_of_a_sensor_that_is_set():
    assert read_back(stack(numbered("b{}", range(1, 11))), sensor="sentinel2").cube.wavelengths.tolist() == S2
    assert read_back(stack(numbered("B{}", range(1, 7))), sensor="landsat5").cube.wavelengths.tolist() == TM


def test_an_unknown_name_among_bands_is_left_out_by_its_name():
    found = read_back(stack("B2 B3 B4 B8 B8A greenness"))
    assert found.used.tolist() == [True] * 5 + [False] and "greenness" in found.warnings and "marks" not in found.notes


def test_a_word_that_all_bands_share_makes_no_layer_of_them():
    assert read_back(stack(numbered("B{}_cloud_free", "234"))).used.all()
    assert read_back(stack(numbered("Mask (Band {}:dem.img)", "123"))).used.all()


def test_a_dataset_of_two_products_gives_that_of_the_surface():
    bands = stack("rhot_443 rhot_560 rhot_665 rhos_443 rhos_560 rhos_665").to_dataset("band")
    assert read_back(bands).cube.band_names == ["rhos_443", "rhos_560", "rhos_665"]


@pytest.mark.parametrize(
    ("names", "settings", "message"),
    [
        (numbered("SR_B{}", "1234567"), {"sensor": "landsat7"}, "named as landsat8's are"),
        ("Slope Aspect NDVI", {}, "none of them is reflectance"),
        ("20230101_B8A 20230101_B11 20230201_B8A 20230201_B11", {}, "are each sentinel2's B8A"),
        ("a c d", {"sensor": "sentinel2"}, "does not name its 3 bands"),
        ("a c d", {"sensor": "spot"}, "Choose sentinel2"),
    ],
)
def test_names_that_cannot_be_right_are_refused(names, settings, message):
    with pytest.raises(ValueError, match=message):
        read_back(stack(names), **settings)


@pytest.mark.parametrize(
    ("names", "titles", "columns", "is_warned"),
    [
        (numbered("sur_refl_b0{}", "1234567"), sorted(MODIS), [3, 4, 1, 2, 5, 6, 7], False),
        (numbered("SR_B{}", "123457"), numbered("SR_B{}", "1234567"), [2, 3, 4, 5, 6, 7], True),
        ("B2 B5 B8 B8A B11", numbered("SR_B{}", "234567"), [1, 0, 0, 4, 5], True),
        ("B2 B5 B8A B11", OLI, [2, 0, 5, 6], False),
        ("red nir swir1 swir2", numbered("nbart_{}", ["swir_3", "swir_2", "nir_1", "red"]), [4, 3, 2, 1], False),
        ("B3 B4 B8 B11 B12", numbered("B{}", "12345"), [1, 2, 3, 4, 5], False),
        ("B1 B10 B2 B3 B4 B5 B6 B7 B8 B9", list(range(400, 900, 50)), [1, 10, 2, 3, 4, 5, 6, 7, 8, 9], False),
        (numbered("B{}", "0123"), numbered("B{}", "1234"), [1, 2, 3, 4], False),
    ],
)
def test_a_library_is_paired_by_wavelength(names, titles, columns, is_warned):
    found, warnings = paired(names, titles)
    assert found == columns and ("another sensor's" in warnings) == is_warned


@pytest.mark.parametrize(
    ("names", "titles", "message"),
    [
        (numbered("SR_B{}", "123457"), numbered("B{}", "1234567"), "B6 is no band of landsat7"),
        ("B2 B3 B4 B5 B6 B7 B8 B8A B11 B12", numbered("B{}", "234567"), "whole stack of landsat8"),
        (numbered("B{}", "1234567"), sorted(MODIS), "could be MODIS's"),
        ("a c d e", ["B11", "B12", "B2", "B3"], "out of order"),
    ],
)
def test_a_pairing_that_could_be_two_is_refused(names, titles, message):
    with pytest.raises(ValueError, match=message):
        paired(names, titles)


def test_spectra_in_reverse_order_are_refused():
    scene = make_scene(3, (8, 8), bands=40)
    with pytest.raises(ValueError, match="in reverse order"):
        unmix(scene.cube, endmembers=write_library("l.csv", scene.endmembers[:, ::-1], "abc", range(2350, 399, -50)))
