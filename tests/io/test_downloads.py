"""Products as they are downloaded, from ../shared/products, each with its right reflectance, bands and mask."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from readback import assert_reads_as, inspected, read_back, told
from support import write_library

from torch_mlm._io.cube import from_array
from torch_mlm._io.dates import split_dates
from torch_mlm._io.image import have_same_wavelengths, share_bands
from torch_mlm._io.libraries.load import load_library
from torch_mlm._io.reading import Reading

DATES = {
    "crism_label_beside_hdr": None,
    "desis_quality2": "2022-04-04",
    "emit_mask_v002": "2025-01-01",
    "hls_s30_bandpass": "2022-06-15",
    "pace_sfrefl": "2024-07-01",
    "s2_earth_search": "2023-08-21",
    "s2_saturated_b08": "2023-08-21",
    "s2_two_dates_one_folder": "2019-02-12",
    "tanager_clouds": "2025-04-07",
    "wyvern_l2a": None,
}
FILLED_BANDS = {"crism_label_beside_hdr": 2}  # Its first bands hold the ignore value throughout.


@pytest.fixture
def products(data):
    if not (folder := data.parent / "products").is_dir():
        pytest.skip("../shared/products, the folder of sample products, is absent")
    return folder


def opened(folder):
    name, _, mask = json.loads((folder / "expected.json").read_text())["open"].partition(" --mask ")
    return read_back(folder / name, mask=folder / mask if mask else None)


@pytest.mark.parametrize("name", DATES)
def test_reflectance_bands_mask_and_date(products, name):
    expected = np.load(products / name / "expected.npz")
    found = opened(products / name)
    good = expected["good"] if "good" in expected else np.arange(found.cube.bands) >= FILLED_BANDS.get(name, 0)
    assert np.array_equal(found.used, good) and not found.warnings
    assert_reads_as(found, expected["reflectance"][..., good], ~expected["mask"], atol=1.1e-4)
    np.testing.assert_allclose(found.cube.wavelengths, expected["wavelengths"], atol=0.01)
    assert found.cube.date == DATES[name]


def test_pace_is_placed_by_its_navigation_data(products):
    cube = opened(products / "pace_sfrefl").cube
    row, column, longitude, latitude, _ = cube.place.gcps[20]
    with h5py.File(cube.path) as file:
        listed = [file[f"navigation_data/{name}"][int(row), int(column)] for name in ("longitude", "latitude")]
    assert [longitude, latitude] == listed and cube.place.crs == "EPSG:4326" and row % 1 == column % 1 == 0.5


def test_wyverns_widths(products):
    assert opened(products / "wyvern_l2a").cube.widths[0] == 20.1


def test_sentinel_2a_and_2b_go_together_and_keep_their_own_bands(products):
    older, newer = items = [inspected(source) for source in split_dates(products / "s2a_with_s2b", Reading())]
    assert share_bands(items).all() and not have_same_wavelengths(older, newer)
    assert (older.date, newer.date) == ("2022-04-13", "2023-08-21")
    # A spectrum that equals its wavelength gives the mean of each band's response, which ESA states as its centre.
    fine = np.arange(400, 2500, 5)
    ramp = write_library("ramp.csv", [fine / 1e4], ["ramp"], fine)
    for item, centres in zip(
        (newer, older), np.load(products / "s2a_with_s2b/expected.npz")["wavelengths"], strict=True
    ):
        library = load_library(ramp, item.cube)
        assert np.array_equal(item.wavelengths, centres) and "responses that the product lists" in told(library)
        np.testing.assert_allclose(library.values[0] * 1e4, centres, atol=0.6)


def test_a_date_without_its_metadata_does_not_take_anothers(products):
    described, bare = map(read_back, split_dates(products / "s2_two_dates_one_folder/dl", Reading()))
    assert (described.cube.date, described.warnings) == ("2019-02-12", "")
    assert bare.cube.date == "2023-02-11" and "offset of 1,000 was taken off" in bare.warnings


def test_a_product_without_its_flags_or_with_a_band_from_elsewhere(products):
    shutil.copytree(products / "s2_earth_search/S2A_01KAB_20230821_0_L2A", "s2", copy_function=shutil.copyfile)
    Path("s2").chmod(0o755)
    Path("s2/SCL.tif").unlink()
    assert "cloud flags is missing" in read_back("s2").warnings
    shutil.copyfile(next((products / "pace_sfrefl").glob("*.json")), "s2/MTD_MSIL1C.xml")
    Path("s2/product_metadata.xml").unlink()
    with pytest.raises(ValueError, match="Level 1C"):
        read_back("s2")


def test_an_ecostress_download_is_read_without_its_manifest(products):
    expected = np.load(products / "ecostress_download/expected.npz")
    cube = from_array(expected["reflectance"], wavelengths=expected["wavelengths"])
    found = load_library(products / "ecostress_download/lib", cube).values
    assert len(found) == 2
    np.testing.assert_allclose(found[0], expected["reflectance"][0], atol=1e-5)


def test_asd_radiance_without_a_reference_is_refused(products):
    with pytest.raises(ValueError, match="radiance, and no white reference"):
        read_back(products / "asd_no_reference/v7sample00002.asd")


@pytest.mark.parametrize("name", ["S2A_MSIL2A.SAFE.zip", "LC08.tar", "ENMAP.tar.gz"])
def test_a_packed_product_is_named_as_such(name):
    Path("downloads").mkdir()
    Path("downloads", name).write_bytes(b"PK\x03\x04 and so on")
    for source in (f"downloads/{name}", "downloads"):
        with pytest.raises(ValueError, match="zipped.*Unpack it"):
            read_back(source)
