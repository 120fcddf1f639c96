"""Products built to their documented layouts, from a scene whose abundances are known."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from support import GRID, WAVELENGTHS, write_envi, write_library, write_tiff

from torch_mlm import make_scene, unmix
from torch_mlm._cli import main

S2 = ["B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"]


def few_bands(bands):
    E = np.random.default_rng(0).uniform(0.03, 0.55, (3, bands))
    return make_scene(endmembers=E, shape=(12, 18), max_probability=0.3, snr=None)


def check(source, scene, hidden=(), **settings):
    result = unmix(source, **{"endmembers": scene.endmembers} | settings)
    assert np.argwhere(np.isnan(result.rmse)).tolist() == list(hidden)
    assert np.nanmax(abs(result.abundances - scene.abundances)) < 0.004
    printed = io.StringIO()
    with redirect_stdout(printed):
        assert main(["info", str(source), *(f"--{name}={value}" for name, value in settings.items())]) == 0
    assert f"12 × 18 pixels, {scene.cube.shape[-1]} bands" in printed.getvalue()
    mean = float(re.search(r"mean ([\d.]+), in a sample", printed.getvalue())[1])
    assert mean == pytest.approx(scene.cube.mean(), abs=0.002)
    return result


def flags(value, clear=0, dtype="u1"):
    image = np.full((12, 18), clear, dtype)
    image[2, 3] = value
    return image


@pytest.mark.parametrize(("offset", "named"), [(1000, "S2B.SAFE"), (0, "S2B.SAFE/MTD_MSIL2A.xml")])
def test_sentinel_2(offset, named):
    scene, folder = few_bands(10), Path("S2B.SAFE/GRANULE/L2A/IMG_DATA")
    stored, lossless = (
        (scene.cube * 1e4 + offset).round().astype("u2"),
        {"driver": "JP2OpenJPEG", "QUALITY": 100, "REVERSIBLE": "YES"},
    )
    stored[5, 6, 8] = 0
    for j, name in enumerate([*S2, "SCL", "B09"]):
        size = 10 if name in ("B02", "B03", "B04", "B08") else 60 if name == "B09" else 20
        band = flags(9, 4) if name == "SCL" else stored[::3, ::3, 0] if size == 60 else stored[..., j]
        if size == 10:  # Only the mean of each four is right.
            band = (band.repeat(2, 0).repeat(2, 1) + np.tile([[90, -30], [-30, -30]], (12, 18))).astype("u2")
        (folder / f"R{size}m").mkdir(parents=True, exist_ok=True)
        write_tiff(
            folder / f"R{size}m/T33_2024_{name}_{size}m.jp2", band, transform=GRID * GRID.scale(size / 30), **lossless
        )
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{i}">-{offset}</BOA_ADD_OFFSET>' for i in range(13) if offset)
    Path("S2B.SAFE/MTD_MSIL2A.xml").write_text(
        f'<n1:P xmlns:n1="a"><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{offsets}'
        '<Spectral_Information bandId="8"><Wavelength><CENTRAL>864</CENTRAL></Wavelength></Spectral_Information></n1:P>'
    )
    result = check(named, scene, [[2, 3], [5, 6]])
    assert result.wavelengths[7] == 864 and result.record["inferred"]["transform"][1] == 20
    assert any("SCL" in note for note in result.notes) and not result.warnings


def landsat(scene, name="LC08_L2SP_044034_20240101_20240102_02_T1", numbers=range(1, 8)):
    Path("scene").mkdir(exist_ok=True)
    stored = ((scene.cube + 0.2) / 2.75e-5).round().astype("u2")
    stored[5, 6, 1] = 0
    for j, number in enumerate(numbers):
        write_tiff(f"scene/{name}_SR_B{number}.TIF", stored[..., j], nodata=0)
    write_tiff(f"scene/{name}_ST_B10.TIF", stored[..., 0])
    write_tiff(f"scene/{name}_QA_PIXEL.TIF", flags(22280, 21824, "u2"))
    Path(f"scene/{name}_MTL.txt").write_text(
        "GROUP = LEVEL2_SURFACE_REFLECTANCE_PARAMETERS\nREFLECTANCE_MULT_BAND_1 = 2.75e-05\n"
        "GROUP = LEVEL1_RADIOMETRIC_RESCALING\nREFLECTANCE_MULT_BAND_2 = 2e-05\nREFLECTANCE_ADD_BAND_2 = -0.1\n"
    )
    return f"scene/{name}_MTL.txt", stored


def test_landsat_and_two_scenes_in_one_folder():
    newer, older = few_bands(7), few_bands(6)
    first, _ = landsat(newer)
    assert check("scene", newer, [[2, 3], [5, 6]]).wavelengths[4] == 865
    second, _ = landsat(older, "LT05_L2SP_044034_19900101_20200102_02_T1", (1, 2, 3, 4, 5, 7))
    assert check(second, older, [[2, 3], [5, 6]]).wavelengths[4] == 1650
    check(first, newer, [[2, 3], [5, 6]])
    with pytest.raises(ValueError, match="Name one's metadata file"):
        unmix("scene", 3)


def test_a_bare_landsat_stack_needs_its_sensor_or_its_offset():
    scene = few_bands(7)
    write_tiff("stack.tif", landsat(scene)[1])
    check("stack.tif", scene, [[5, 6]], sensor="Landsat-8")
    check("stack.tif", scene, [[5, 6]], scale=1 / 2.75e-5, offset=-0.2)
    with pytest.raises(ValueError, match="--offset.*--sensor"):
        unmix("stack.tif", 3)
    with pytest.warns(UserWarning, match="its offset of -0.2 was applied too"):
        check("stack.tif", scene, [[5, 6]], scale=36364)
    with pytest.warns(UserWarning, match="states no scale"):
        check("stack.tif", scene, [[5, 6]], endmembers=write_library("l.csv", scene.endmembers, "abc", range(1, 8)))
    with pytest.raises(ValueError, match="looks offset"):
        unmix(write_tiff("dark.tif", ((scene.cube / 8 + 0.2) / 2.75e-5).astype("u2")), 3)


def test_hls_pairs_a_library_by_its_bands_names():
    scene, name = few_bands(7), "hls/HLS.L30.T10TEM.2024001T184910.v2.0"
    Path("hls").mkdir()
    for j in (*range(7), 8, 9):
        write_tiff(f"{name}.B{j + 1:02}.tif", (scene.cube[..., j % 7] * 1e4).round().astype("i2"), nodata=-9999)
    write_tiff(f"{name}.Fmask.tif", flags(64 + 8, 64 + 32))
    library = write_library("l.csv", scene.endmembers[:, ::-1], "abc", [f"SR_B{n}" for n in range(7, 0, -1)])
    check("hls", scene, [[2, 3]], endmembers=library)


@pytest.mark.parametrize("named", ["e", "e/ENMAP01-L2A-METADATA.XML", "e/ENMAP01-L2A-SPECTRAL_IMAGE.TIF"])
def test_enmap(named):
    scene, gains = few_bands(40), np.linspace(5e-5, 1e-4, 40)
    Path("e").mkdir()
    stored = ((scene.cube - 0.01) / gains).round().astype("i2")
    stored[0, 0] = -32768
    write_tiff("e/ENMAP01-L2A-SPECTRAL_IMAGE.TIF", stored)
    write_tiff("e/ENMAP01-L2A-QL_QUALITY_CLOUD.TIF", flags(1))
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{w}</wavelengthCenterOfBand><FWHMOfBand>9</FWHMOfBand>"
        f"<GainOfBand>{g}</GainOfBand><OffsetOfBand>0.01</OffsetOfBand></bandID>"
        for w, g in zip(WAVELENGTHS, gains, strict=True)
    )
    Path("e/ENMAP01-L2A-METADATA.XML").write_text(
        f"<l><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></l>"
    )
    np.testing.assert_allclose(check(named, scene, [[0, 0], [2, 3]]).wavelengths, WAVELENGTHS)


@pytest.mark.parametrize("named", ["d", "d/DESIS-L2A-SPECTRAL_IMAGE.tif", "d/DESIS-L2A-SPECTRAL_IMAGE.hdr"])
def test_desis(named):
    scene = few_bands(40)
    Path("d").mkdir()
    stored = ((scene.cube + 0.05) / 5e-5).round().astype("i2")
    fields = {"wavelength": WAVELENGTHS, "data_gain_values": [5e-5] * 40, "data_offset_values": [-0.05] * 40}
    Path(write_envi("d/DESIS-L2A-SPECTRAL_IMAGE.img", stored, dtype="<i2", **fields)).unlink()
    write_tiff("d/DESIS-L2A-SPECTRAL_IMAGE.tif", stored)
    np.testing.assert_allclose(check(named, scene).wavelengths, WAVELENGTHS)


def test_prisma():
    scene = few_bands(40)
    with h5py.File("PRS_L2D.he5", "w") as file:
        for name, bands, low, high in (("Vnir", slice(15), 0.01, 0.7), ("Swir", slice(15, 40), 0.0, 0.9)):
            stored = np.pad((scene.cube[..., bands] - low) / (high - low) * 65535, ((0, 0), (0, 0), (2, 0)))
            stored[0, 0] = 0
            file[f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{name.upper()}_Cube"] = (
                stored[..., ::-1].transpose(0, 2, 1).round().astype("u2")
            )
            centres = np.r_[0, 0, WAVELENGTHS[bands]][::-1]
            file.attrs.update(
                {
                    f"List_Cw_{name}": centres,
                    f"List_Fwhm_{name}": 10.0 * (centres > 0),
                    f"L2Scale{name}Min": low,
                    f"L2Scale{name}Max": high,
                }
            )
        corners = {"ULcorner_easting": 15, "ULcorner_northing": 345, "LRcorner_easting": 525, "LRcorner_northing": 15}
        file.attrs.update({f"Product_{key}": value for key, value in corners.items()} | {"Epsg_Code": 32632})
    result = check("PRS_L2D.he5", scene, [[0, 0]])
    assert result.record["inferred"]["transform"] == [0, 30, 0, 360, 0, -30]
    np.testing.assert_allclose(result.wavelengths, WAVELENGTHS)


def test_tanager_keeps_its_map_and_emits_mask_leaves_out_what_it_flags():
    scene, mask = few_bands(40), np.zeros((12, 18, 8), "f4")
    with h5py.File("t.h5", "w") as file:
        file["HDFEOS/GRIDS/HYP/Data Fields/surface_reflectance"] = scene.cube.transpose(2, 0, 1)
        file["HDFEOS/GRIDS/HYP/Data Fields/surface_reflectance"].attrs["wavelengths"] = WAVELENGTHS
        file["HDFEOS/GRIDS/HYP"].attrs["epsg_code"] = 32611
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            "XDim=18\nYDim=12\nUpperLeftPointMtrs=(100.0,900.0)\nLowerRightMtrs=(640.0,540.0)"
        )
    mask[..., 5:7], mask[1, 1, 0], mask[2, 2, 7] = 0.4, 1, 1
    with h5py.File("mask.nc", "w") as file:
        file["mask"], file["band_mask"] = mask, np.zeros((12, 18, 36), "u1")
    inferred = check("t.h5", scene, [[1, 1], [2, 2]], mask="mask.nc").record["inferred"]
    assert (inferred["crs"], inferred["transform"]) == ("EPSG:32611", [100, 30, 0, 900, 0, -30])


@pytest.mark.parametrize(("driver", "name"), [("VRT", "c.vrt"), ("HFA", "c.img")])
def test_whatever_gdal_opens(driver, name):
    scene = few_bands(7)
    rasterio.shutil.copy(write_tiff("source.tif", scene.cube), name, driver=driver)
    assert check(name, scene).record["inferred"]["transform"] == list(GRID.to_gdal())


def test_compressed_and_padded_envi():
    import gzip

    scene = few_bands(7)
    path = Path(write_envi("c.img", scene.cube, file_compression=1))
    path.write_bytes(gzip.compress(path.read_bytes()))
    check("c.hdr", scene)
    path = Path(write_envi("p.img", scene.cube))
    path.write_bytes(path.read_bytes().ljust(8192, b"\0"))
    assert "padding" in check("p.hdr", scene).notes[0]


@pytest.mark.parametrize("kind", ["line scanner", "frame", "spectrum"])
def test_raw_counts_with_white_and_dark_references(kind):
    scene, rng = few_bands(40), np.random.default_rng(0)
    shape = {"line scanner": (1, 18, 40), "frame": (12, 18, 40), "spectrum": (1, 1, 40)}[kind]
    dark, lamp = rng.integers(80, 300, shape), rng.integers(20_000, 60_000, shape)
    write_envi("raw.img", (dark + lamp * scene.cube).round(), dtype="<u2")
    for name, values in (("white", dark + lamp), ("dark", dark)):
        if kind == "spectrum":
            np.savetxt(f"{name}.txt", np.c_[WAVELENGTHS, values.ravel()])
        else:
            write_envi(f"{name}.img", values.repeat(5 if len(values) == 1 else 1, 0), dtype="<u2")
    white, dark = (f"{name}.{'txt' if kind == 'spectrum' else 'hdr'}" for name in ("white", "dark"))
    check("raw.hdr", scene, white=white, dark=dark)
    with pytest.raises(ValueError, match="swapped"):
        unmix("raw.hdr", 3, white=dark, dark=white)
    with pytest.raises(ValueError, match="--white"):
        unmix("raw.hdr", 3)
