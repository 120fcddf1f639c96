"""Field spectrometers' files, tables of every shape, and the parsers under damage."""

import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from support import WAVELENGTHS, write_envi

from torch_mlm import Calibration, calibrate, unmix
from torch_mlm._cli import main
from torch_mlm._cli.config import read_config
from torch_mlm._io.columns import read_columns
from torch_mlm._io.cube import from_array
from torch_mlm._io.cubes import open_cube
from torch_mlm._io.libraries.load import load_library
from torch_mlm._io.reading import Choices
from torch_mlm._io.source import File
from torch_mlm._io.spectra import read_spectra
from torch_mlm._io.spectra.base import Hint

E = np.array([np.linspace(0.1, 0.5, 40), np.linspace(0.6, 0.2, 40) ** 2]).round(4)
CUBE, W = from_array(E, wavelengths=WAVELENGTHS), WAVELENGTHS
COLUMNS = pd.DataFrame({"wavelength": W, "grass": E[0], "soil": E[1]})
ROWS = pd.DataFrame(E, columns=W).assign(name=["grass", "soil"])[["name", *W]]
LONG = COLUMNS.melt("wavelength", var_name="sample", value_name="reflectance")
TABLES = {
    "long": LONG,
    "long, by wavelength, with more columns": LONG.assign(sd=0.01, site="a").sort_values("wavelength"),
    "long, with a total and a stray spelling": pd.concat(
        [
            LONG.assign(sample=["Grass."] + list(LONG["sample"][1:])),
            pd.DataFrame({"sample": ["Total"], "wavelength": [9000], "reflectance": [20]}),
        ]
    )[["sample", "wavelength", "reflectance"]],
    "statistics": COLUMNS.rename(columns={"grass": "grass_mean"}).assign(grass_sd=0.02, grass_max=0.7, soil_std=0.01),
    "columns of metadata": ROWS.assign(lat=50.5, lon=[3.1, 3.2], plot2=[1, 2], height=0.4),
    "a channel column": COLUMNS.assign(channel=range(1, 41))[["channel", "wavelength", "grass", "soil"]],
    "Angstroms": COLUMNS.assign(wavelength=10 * W).rename(columns={"wavelength": "Wavelength (Å)"}),
    "wavenumbers": COLUMNS.assign(wavelength=1e7 / W).rename(columns={"wavelength": "wavenumber (cm-1)"}),
    "prefixed headings": ROWS.rename(columns={w: f"R_{w:g}" for w in W}).assign(rep1=1),
    "band numbers above 100": ROWS.rename(columns={w: f"band {101 + j}" for j, w in enumerate(W)}),
}


def check(source, names=("grass", "soil")):
    library = load_library(source, CUBE)
    assert library.names == list(names)
    np.testing.assert_allclose(library.values, E, atol=1e-6)


@pytest.mark.parametrize("name", TABLES)
def test_every_shape_of_table_in_every_container(name):
    TABLES[name].to_csv("t.csv", index=False)
    TABLES[name].to_excel("t.xlsx", index=False)
    for source in ("t.csv", "t.xlsx", TABLES[name].reset_index(drop=True)):
        check(source)


@pytest.mark.parametrize("names", [["1", "2"], ["401", "402"], ["plot 1", "plot 2"]])
def test_numbered_samples_are_no_wavelengths(names):
    COLUMNS.set_axis(["wavelength", *names], axis=1).to_csv("t.csv", index=False)
    check("t.csv", names)


def test_two_readings_are_refused():
    pd.DataFrame(np.full((5, 5), 0.3), W[::9], W[::8]).to_csv("t.csv")
    with pytest.raises(ValueError, match="both be wavelengths.*--band-axis"):
        check("t.csv")
    with pd.ExcelWriter("t.xlsx") as book:
        COLUMNS.to_excel(book, sheet_name="May", index=False)
        (COLUMNS * [1, 0.5, 0.5]).to_excel(book, sheet_name="June", index=False)
    with pytest.raises(ValueError, match="t.xlsx#May"):
        check("t.xlsx")
    check("t.xlsx#May")
    LONG.drop(columns="sample").to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match="wavelengths repeat"):
        check("t.csv")
    pd.concat([LONG, LONG.assign(reflectance=0.3)]).to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match="second value"):
        check("t.csv")


def test_matlab_structs():
    each = np.array(
        [(n, W, e) for n, e in zip(("grass", "soil"), E, strict=True)],
        [(f, "O") for f in ("name", "wavelength", "reflectance")],
    )
    one = {"wavelength": W, "spectra": E.T, "names": np.array(["grass", "soil"], object)}
    for content in (each, one, {"wl": W, "grass": E[0], "soil": E[1]}):
        savemat("l.mat", {"lib": content})
        check("l.mat")
    savemat("c.mat", {"scene": {"cube": np.ones((5, 6, 1)) * E[0], "wavelength": W}})
    assert open_cube("c.mat", Choices()).wavelengths == pytest.approx(W)


def test_real_instruments(data):
    def read(name):
        return read_spectra(File(data / "instruments" / name), Hint())

    np.testing.assert_allclose(read("ribb00001.asd").values, read("ribb00001.asd.txt").values, rtol=1e-9)
    for name, start, first in (("darwin.sed", 350, 0.038833), ("decimal_commas.sig", 338.5, 0.0625)):
        found = read(name)
        assert (len(found.values), found.wavelengths[0]) == (1, start) and found.values[
            0, 0
        ] / found.scale == pytest.approx(first)
    for path in (data / "instruments").iterdir():
        assert path.suffix == ".csv" or main(["info", str(path)]) == 0
    sli = data / "instruments" / "library_berlin.sli"
    like = from_array(np.zeros(177), wavelengths=read(sli.name).wavelengths)
    assert load_library(sli, like, classes="level_3").classes[:8] == ["roof"] * 8
    with pytest.raises(ValueError, match="level_1, level_2"):
        load_library(sli, like, classes="level_9")


def asd(reflectance):
    header, lamp = bytearray(b"as7".ljust(484, b"\0")), np.linspace(9000, 3000, 40)
    header[186], header[191:199], header[199], header[204:206] = (
        1,
        struct.pack("<ff", 400, 50),
        2,
        struct.pack("<h", 40),
    )
    return bytes(header) + (reflectance * lamp).tobytes() + bytes(18) + b"\x04\0note" + lamp.tobytes()


def sig(reflectance, wavelengths=W):
    return (
        "name= a\ndata= \n"
        + "".join(f"{w} 90 9 {100 * r:.2f}\n" for w, r in zip(wavelengths, reflectance, strict=True))
    ).encode()


def sed(reflectance):
    rows = "".join(f"{w}\t9\t{r}\n" for w, r in zip(W, reflectance, strict=True))
    return f"Channels: 40\nData:\nWvl\tRad. (Target)\tReflect. [1.0]\n{rows}".encode()


@pytest.mark.parametrize("write", [asd, sig, sed])
def test_a_folder_of_field_spectra_is_a_library_and_a_cube(write):
    Path("field").mkdir()
    for name, spectrum in zip(("grass", "soil"), E, strict=True):
        Path(f"field/{name}.{write.__name__}").write_bytes(write(spectrum))
    check("field")
    result = unmix("field", endmembers=E[::-1])
    assert result.record["inferred"]["pixel_names"] == ["grass", "soil"]
    np.testing.assert_allclose(result.abundances, [[0, 1], [1, 0]], atol=1e-5)


def test_overlapping_detectors_leave_rising_wavelengths():
    Path("a.sig").write_bytes(sig([0.1] * 4 + [0.2] * 4, [980, 990, 1000, 1010, 986, 996, 1006, 1016]))
    assert read_spectra(File(Path("a.sig")), Hint()).wavelengths.tolist() == [980, 990, 1006, 1016]


def test_noisy_water_bands_decide_neither_the_scale_nor_the_fit():
    x, rng = np.arange(350, 2501), np.random.default_rng(0)
    wild = 0.3 + x / 1e4 + rng.normal(0, 30, len(x)) * ((abs(x - 1400) < 50) | (abs(x - 1870) < 80) | (x > 2420))
    np.savetxt("a.txt", np.c_[x, wild])
    values = load_library("a.txt", CUBE).values[0]
    assert 30 < np.isfinite(values).sum() < 40 and np.nanmax(abs(values - 0.3 - W / 1e4)) < 0.002


def seeds():
    calibrate(endmembers=E, densities=[1, 2]).save("seed.json")
    write_envi(
        "cube.img",
        E[None],
        wavelength=W,
        band_names=[f"b{j}" for j in range(40)],
        map_info=["UTM", 1, 1, 0, 0, 30, 30, 33, "North"],
    )
    plot = "ENVI ASCII Plot File\nColumn 1: Wavelength\nColumn 2: a~~1\n" + "".join(f"{w} 0.2\n" for w in W)
    texts = {"long.csv": LONG.to_csv(index=False), "rows.csv": ROWS.to_csv(index=False), "plot.txt": plot}
    texts |= {"meta.csv": "File Name,a,b\nAltitude,9,9\n" + COLUMNS.to_csv(index=False, header=False)}
    texts |= {"eco.txt": "Name: a\nX Units: micrometers\nY Units: percent\n\n0.4 10\n0.9 20\n2.5 30\n"}
    texts |= {
        "config.yaml": "cube: [a, b]\nhapke: [30, 0]\nmemory: 2GB\nselect: auto\n",
        "plots.tsv": "x\ty\tgrass\n1\t2\t0.5\n3\t4\t0.1\n",
    }
    files = {name: Path(name).read_bytes() for name in ("cube.hdr", "seed.json")}
    return (
        files
        | {name: text.encode() for name, text in texts.items()}
        | {f"a.{f.__name__}": f(E[0]) for f in (asd, sig, sed)}
    )


READERS = {
    ".hdr": lambda path: open_cube(path, Choices()),
    ".yaml": read_config,
    ".json": Calibration.load,
    ".tsv": lambda path: [column.numbers for column in read_columns(path).values()],
}
JUNK = st.sampled_from(
    [b"", b"\n", b",", b"\0", b"\xff\xfe", b"1e999", b"nan", b"-", b'"', b"{", b"[" * 700, b"9" * 5000, b"\t", b":"]
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damage_gives_values_or_one_short_line():
    files = seeds()

    @settings(max_examples=500, suppress_health_check=list(HealthCheck))
    @given(
        st.sampled_from(sorted(files)),
        st.lists(st.tuples(st.floats(0, 1), st.integers(0, 400), JUNK), min_size=1, max_size=3),
    )
    def damage(name, edits):
        content, path = files[name], Path(name)
        for share, length, junk in edits:
            at = int(share**2 * len(content))
            content = content[:at] + junk + content[at + length * (length % 3 == 0) :]
        path.write_bytes(content)
        try:
            READERS.get(path.suffix, lambda path: load_library(path, CUBE))(path)
        except ValueError as error:
            assert "\n" not in str(error) and len(str(error)) < 1000

    damage()


@pytest.mark.parametrize(
    "flags",
    [
        "--mask empty.npy",
        "--mask empty.tif",
        "--endmembers ~cube.csv",
        "--config deep.yaml",
        "--config deep/manifest.json",
        "--memory 1e999",
        "--model " + "x" * 9000,
        "--seed " + "x" * 9000,
    ],
    ids=lambda flags: flags[:25],
)
def test_one_clear_line(flags, capsys):
    np.save("cube.npy", np.random.default_rng(0).random((6, 6, 9)))
    Path("empty.npy").touch(), Path("empty.tif").touch(), Path("deep").mkdir()
    Path("deep.yaml").write_text("cube: " + "[" * 600 + "]" * 600)
    Path("deep/manifest.json").write_text('{"format": "torch_mlm.result", "settings": ' + "[" * 600 + "]" * 600 + "}")
    with suppress(SystemExit):
        assert main(["unmix", "cube.npy", "-n", "2", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "error" in line and len(line) < 600 and not Path("cube_unmixed").exists()
