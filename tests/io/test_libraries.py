import csv
from pathlib import Path

import numpy as np
import pytest
from readback import told
from scipy.io import savemat
from support import WAVELENGTHS, assert_same, write_envi, write_library

from torch_mlm import fcls, unmix
from torch_mlm._io.cube import from_array
from torch_mlm._io.libraries.load import load_library

GRID = [400.0, 500.0, 600.0, 700.0, 800.0]
VALUES = np.array([[0.125, 0.25, 0.3, 0.45, 0.5], [0.75, 0.6, 0.55, 0.4, 0.35]])
ROWS = "name,400,500,600,700,800\nsand,0.125,0.25,0.3,0.45,0.5\nclay,0.75,0.6,0.55,0.4,0.35\n"
COLUMNS = "wavelength,sand,clay\n0.4,0.125,0.75\n0.5,0.25,0.6\n0.6,0.3,0.55\n0.7,0.45,0.4\n0.8,0.5,0.35\n"


def read(source, wavelengths=GRID, responses=None, **facts):
    cube = from_array(np.ones((1, len(wavelengths))), wavelengths=np.array(wavelengths, float), **facts)
    return load_library(source, cube, responses)


@pytest.mark.parametrize("table", [ROWS, COLUMNS], ids=["rows", "columns"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: text.replace(",", "   ").replace(".", ",").encode(),
        lambda text: text.replace(",", " | ").encode(),
        lambda text: ("Field spectra, March 2024\n\n" + text.replace("\n", "\n\n") + ",,\n").encode(),
        lambda text: (text + "Total,1,2,1,1,1\n").encode(),
        lambda text: text.replace("\n", ",notes\n", 1).replace("5\n", "5,checked\n").encode(),
        lambda text: ("sep=;\n" + text.replace(",", ";").replace("\n", ";\r")).encode(),
        lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.split()).encode(),
    ],
)
def test_tables_as_people_save_them(table, save):
    Path("library.csv").write_bytes(save(table))
    library = read("library.csv")
    assert library.names == ["sand", "clay"] and np.array_equal(library.values, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS.replace("0.55", "O.55"), "line 3, 'O.55'"),
        (ROWS.removesuffix(",0.4,0.35\n"), "Line 3 has 4 cells"),
        ("nm;sand\n400;1.250\n500;2.500\n600;3.000\n", "1.250 could be a fraction or thousands"),
        ("name,colour\nsand,yellow\n", "no numbers"),
        ("0.1,0.2,0.3\n0.3,0.1,0.2\n", "5 bands and the library 3"),
        (ROWS.replace("00", "000"), None),
    ],
)
def test_an_unclear_table_gets_a_message(text, message):
    Path("library.csv").write_text(text)
    with pytest.raises(ValueError, match=message or "nothing is extrapolated"):
        unmix(VALUES, endmembers="library.csv", wavelengths=GRID)


def test_the_wavelengths_may_be_the_last_column():
    rows = (line.split(",") for line in COLUMNS.split())
    Path("library.csv").write_text("".join(",".join([*rest, first]) + "\n" for first, *rest in rows))
    assert np.array_equal(read("library.csv").values, VALUES)


def test_responses_in_any_order_meet_their_bands():
    Path("library.csv").write_text(ROWS)
    Path("responses.csv").write_text("nm,red,blue\n400,0,0\n500,0,1\n600,0,0\n700,1,0\n800,0,0\n")
    np.testing.assert_allclose(read("library.csv", [500, 700], "responses.csv").values, VALUES[:, [1, 3]])


def test_ecostress_usgs_envi_and_matlab_libraries():
    pairs = "".join(f" {nm / 1000}\t{100 * value}\n" for nm, value in zip(GRID[::-1], VALUES[0, ::-1], strict=True))
    header = "Name: sand\nType: Soil\nX Units: Wavelength (micrometers)\nY Units: Reflectance (percent)\n"
    Path("eco.spectrum.txt").write_text(f"{header}Number of X Values: 5\nAdditional Information: none\n\n{pairs}")
    Path("splib07a_clay.txt").write_text(" splib07a Record=12: clay\n" + "".join(f" {v:.7e}\n" for v in VALUES[1]))
    Path("splib07a_Wavelengths.txt").write_text(
        " splib07a Record=1: Wavelengths\n" + "".join(f" {v / 1e3}\n" for v in GRID)
    )
    write_envi("envi.sli", VALUES[..., None] * 1e4, "bsq", wavelength=GRID, spectra_names=["sand", "clay"])
    savemat("library.mat", {"M": VALUES.T, "wavelength": GRID, "cood": np.array(["sand", "clay"], object)})
    for source in (["eco.spectrum.txt", "splib07a_clay.txt"], "envi.sli", "envi.hdr", "library.mat"):
        library = read(source)
        assert library.names == ["sand", "clay"]
        np.testing.assert_allclose(library.values, VALUES)


def test_resampling_is_a_gaussian_average_and_never_extrapolates():
    fine = np.random.default_rng(0).permutation(np.arange(400.0, 1001))
    write_library("library.csv", [((fine - 700) / 400) ** 2 + 0.1], ["parabola"], fine)
    found = read("library.csv", [600, 700, 1100], widths=np.array([40.0, 80, 10])).values[0]
    variances = (np.array([40, 80]) / np.sqrt(8 * np.log(2))) ** 2
    np.testing.assert_allclose(found, [*((variances + [100**2, 0]) / 400**2 + 0.1), np.nan], atol=1e-4)


def test_a_table_of_responses_replaces_the_widths():
    fine = np.arange(400.0, 901, 5)
    write_library("library.csv", [fine / 1000], ["ramp"], fine)
    write_library("sensor.csv", [1.0 * (abs(fine - 500) <= 50), 1.0 * (abs(fine - 800) <= 20)], ["B1", "B2"], fine)
    np.testing.assert_allclose(read("library.csv", [490, 790], "sensor.csv").values, [[0.5, 0.8]])


@pytest.mark.parametrize("fill", [0, -9999, -1.23e34])
def test_runs_of_fill_mark_missing_bands(scene, fill):
    spectra = scene.endmembers.copy()
    spectra[1, 20:23] = fill
    result = unmix(scene.cube, endmembers=write_library("l.csv", spectra, "abc"), wavelengths=WAVELENGTHS)
    assert np.flatnonzero(~result.bands_used).tolist() == [20, 21, 22] and "21-23" in " ".join(result.notes)


def test_the_emit_example_needs_no_flag_and_its_spectra_read_back(data):
    cube = data / "emit20250324t221005_jpl_unmix_ex"
    result = unmix(cube, endmembers=data / "basic_endmember_library.csv", model="multilinear", out="out")
    assert result.class_names == ["SOIL", "PV", "NPV"] and result.endmembers.shape == (5, 285)
    X = np.fromfile(cube, "<f4").reshape(10, 285, 10).transpose(0, 2, 1)[..., result.bands_used]
    E = result.endmembers[:, result.bands_used]
    assert (result.rmse <= np.sqrt(np.mean((fcls(X, E) @ E - X) ** 2, -1)) + 1e-6).all()
    np.testing.assert_allclose(result.class_abundances[..., 0], result.abundances[..., :3].sum(-1), atol=1e-6)
    for spectra in (result.endmembers, "out/endmembers.csv"):
        again = unmix(cube, endmembers=spectra, model="multilinear")
        assert np.array_equal(again.bands_used, result.bands_used) and np.array_equal(
            again.abundances, result.abundances
        )


def test_a_library_names_a_blind_runs_endmembers(scene):
    library = write_library("l.csv", [*scene.endmembers * 0.7, np.full(40, 0.5)], ["sand", "clay", "grass", "grey"])
    result = unmix(scene.cube, init=scene.endmembers[::-1], names_from=library)
    assert result.names == ["grass", "clay", "sand"]
    assert all(0 < match["angle"] < 0.5 for match in result.record["inferred"]["matches"])


def test_names_stay_text_in_the_csv_and_read_back(scene):
    names = ["=1+1", '../"up", away', "-Grün"]
    result = unmix(scene.cube[0], endmembers=write_library("l.csv", scene.endmembers, names), out="out")
    with open("out/abundances.csv", encoding="utf-8-sig") as file:
        assert next(csv.reader(file))[1:4] == ["'=1+1", names[1], "'-Grün"]
    again = unmix(scene.cube[0], endmembers="out/endmembers.csv")
    assert again.names == result.names == names
    assert_same(again, result)


def test_one_class_in_several_spellings_stays_one():
    classes = ["SOIL", "Soil", "SOIL", " soil. ", "Grün", "Gru\u0308n"]
    lines = (f"s{k},{group},0.1,0.2,0.3,0.4,0.{k + 1}\n" for k, group in enumerate(classes))
    Path("library.csv").write_text("name,class,400,500,600,700,800\n" + "".join(lines), encoding="utf-8")
    library = read("library.csv")
    assert library.classes == 4 * ["SOIL"] + 2 * ["Grün"]
    assert "The class 'Soil' was taken to be 'SOIL'." in told(library)
