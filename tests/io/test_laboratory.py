"""What instruments' software exports, laid out as its files are."""

from pathlib import Path

import numpy as np
import pytest
from readback import told

from torch_mlm._cli import main
from torch_mlm._common.remarks import Level
from torch_mlm._io.cube import from_array
from torch_mlm._io.libraries.load import load_library

NM = np.arange(400.0, 901, 10)
CUBE = from_array(np.ones(3), wavelengths=np.array([500.0, 650, 800]))


def ramp(nm, slope=1.0):
    """Resampling leaves a straight spectrum as it is."""
    return slope * np.asarray(nm) / 2000


R, LAMP = ramp(NM), 3000 + 2 * NM


def lines(*columns, separator=","):
    rows = max(map(len, columns))
    return "".join(
        separator.join(f"{own[k]:.8g}" if k < len(own) else "" for own in columns) + "\n" for k in range(rows)
    )


def read(text, name="grass.txt", **settings):
    Path(name).write_text(text, "utf-8")
    return load_library(name, CUBE, **settings)


def jcamp(values, units="REFLECTANCE", title="grass", x=NM, x_units="NANOMETERS", more=""):
    header = (
        f"##TITLE={title}\n##JCAMP-DX=4.24 $$ a comment\n{more}##XUNITS={x_units}\n##YUNITS={units}\n##YFACTOR=1E-6\n"
    )
    header += f"##FIRSTX={x[0]}\n##LASTX={x[-1]}\n##NPOINTS={len(x)}\n##XYDATA=(X++(Y..Y))\n"
    rows = (f"{x[k]:g} " + " ".join(f"{1e6 * y:.0f}" for y in values[k : k + 5]) for k in range(0, len(x), 5))
    return header + "\n".join(rows) + "\n##END=\n"


AVANTES = "Integration time [ms]: 50,000\nAveraging Nr. [scans]: 10\n"
AVANTES += "Wave   ;Sample   ;Dark     ;Reference{}\n[nm]   ;[counts] ;[counts] ;[counts] {}\n\n"
CHANNELS = (NM, LAMP * R + 90, 0 * NM + 90, LAMP + 90)
WAVENUMBERS = np.linspace(25_000, 4000, 400)
ULTRAVIOLET = np.arange(175.0, 901)
ONE_SPECTRUM = {
    "Avantes": AVANTES.format(";Reflectance", ";[%]") + lines(*CHANNELS, 100 * R, separator=";"),
    "Avantes, with commas and counts alone": AVANTES.format("", "") + lines(*CHANNELS, separator=";").replace(".", ","),
    "Jaz": "Jaz Data File\n>>>>>Begin Processed Spectral Data<<<<<\nW\tD\tR\tS\tP\n"
    + lines(NM, CHANNELS[2], CHANNELS[3], CHANNELS[1], 100 * R, separator="\t")
    + ">>>>>End<<<<<\n",
    "pixels first": "Pixel,Wavelength,Reference,Dark,Raw data,%R\n" + lines(range(51), NM, *CHANNELS[:0:-1], 100 * R),
    "the result first": "%R,Wavelength,,Reference,Dark,Raw data\n" + lines(100 * R, NM, [], *CHANNELS[:0:-1]),
    "rows that are counted": "No.,wavelength,reflectance\n" + lines(range(1, 52), NM, R),
    "pandas' index": ",wavelength,reflectance\n" + lines(range(51), NM, R),
    "an untitled error": "51\n" + lines(NM, R, 0.002 + 0.001 * np.sin(NM), separator=" "),
    "remarks beside the channels": "Wave,Sample,Dark,Reference,Reflectance,Notes\n"
    + lines(*CHANNELS, 100 * R).replace("\n", ",checked\n"),
    "one column in percent": "Wavelength (nm),R%\n" + lines(NM, 100 * R),
    "beside transmittance": "nm,Reflectance,Transmittance\n" + lines(NM, R, 1 - R),
    "log(1/R)": "nm,Log(1/R)\n" + lines(NM, -np.log10(R)),
    "log(1/R), as stated above": "Y axis: Log(1/R)\n" + lines(NM, -np.log10(R), separator="\t"),
    "from the ultraviolet": lines(ULTRAVIOLET, np.where(ULTRAVIOLET < 220, 900, 100 * ramp(ULTRAVIOLET))),
    "even in wavenumber": lines(1e7 / WAVENUMBERS, ramp(1e7 / WAVENUMBERS).clip(max=0.9)),
    "untitled wavenumbers": lines(WAVENUMBERS, ramp(1e7 / WAVENUMBERS).clip(max=0.9)),
    "electronvolts": "Energy (eV),%R\n" + lines(1239.842 / NM, 100 * R),
    "headings in brackets": "name,"
    + ",".join(f"band {k} [{nm:g}]" for k, nm in enumerate(NM))
    + "\ngrass,"
    + ",".join(map(str, R)),
    "JCAMP-DX": jcamp(R),
    "JCAMP-DX in wavenumbers": jcamp(ramp(1e7 / WAVENUMBERS).clip(max=0.9), x=WAVENUMBERS, x_units="1/CM"),
    "JCAMP-DX in differences": jcamp(R).partition("##XYDATA")[0]
    + "##XYDATA=(X++(Y..Y))\n400B00000"
    + "N000" * 50
    + "\n##END=\n",
    "JCAMP-DX with commas": jcamp(R).partition("##XYDATA")[0]
    + "##XYPOINTS=(XY..XY)\n"
    + "".join(f"{nm:.0f},00, {1e6 * r:.0f},0\n" for nm, r in zip(NM, R, strict=True)),
    "JCAMP-DX's raw blocks": "##TITLE=export\n##DATA TYPE=LINK\n##BLOCKS=3\n"
    + "".join(
        jcamp(values, "Transmission (%)", f"EXPORT: {role} SPECTRUM")
        for role, values in zip(("PROCESSED", "DARK", "REFERENCE"), CHANNELS[1:], strict=True)
    ),
}


@pytest.mark.parametrize("name", ONE_SPECTRUM)
def test_an_export_of_one_sample_is_one_spectrum(name):
    found = read(ONE_SPECTRUM[name])
    assert found.names == ["grass"]
    np.testing.assert_allclose(found.values, [ramp(CUBE.wavelengths)], atol=1e-4)


SHORTER = np.arange(880.0, 430, -20)
TWO_SPECTRA = {
    "Cary": "Baseline 100%T,,grass,,soil,,\n"
    + "Wavelength (nm),%T,"
    + "Wavelength (nm),%R," * 2
    + "\n"
    + lines(NM[::-1], 0 * NM + 99, NM[::-1], 100 * R[::-1], SHORTER, 50 * ramp(SHORTER))
    + "\ngrass,\nCollection Time: 1/2/2024\nScan Rate (nm/min),600\n",
    "pairs of columns": "nm,grass,nm.1,soil\n" + lines(NM, R, SHORTER, ramp(SHORTER, 0.5)),
    "pairs with the axis last": "grass,nm,soil,nm.1\n" + lines(R, NM, ramp(SHORTER, 0.5), SHORTER),
    "blocks of JCAMP-DX": jcamp(R) + jcamp(R / 2, title="soil"),
    "leaves by their measure": "name,measurement,"
    + ",".join(map(str, NM))
    + "".join(
        f"\n{label}," + ",".join(map(str, values))
        for label, values in {"grass,reflectance": R, "grass,transmittance": 1 - R, "soil,reflectance": R / 2}.items()
    ),
}


@pytest.mark.parametrize("name", TWO_SPECTRA)
def test_an_export_of_two_samples_is_two_spectra(name):
    found = read(TWO_SPECTRA[name])
    assert found.names == ["grass", "soil"]
    np.testing.assert_allclose(found.values, [ramp(CUBE.wavelengths, slope) for slope in (1, 0.5)], atol=1e-4)


def test_an_untitled_dark_material_is_no_error():
    assert len(read(lines(NM, R, 0.05 * (400 / NM) ** 4)).names) == 2


def test_materials_may_be_named_like_channels():
    assert read("nm,white,dark,sample,ABS\n" + lines(NM, 0.9 + 0 * R, R / 9, R, R / 2)).names == [
        "white",
        "dark",
        "sample",
        "ABS",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Wave,Sample,Dark,Reference\nabout " + lines(*CHANNELS), "'about 400' is no number"),
        ("Wavelength (nm),Abs\n" + lines(NM, R), "holds absorbance"),
        ("Wave;Transmittance\n[nm];[%]\n" + lines(NM, 100 * R, separator=";"), "holds transmittance"),
        ("Name: a\nX Units: nm\nY Units: Emissivity\n\n" + lines(NM, R, separator=" "), "holds emissivity"),
        ("id,nm,absorbance\n" + "".join(f"{name},{nm},0.3\n" for name in "ab" for nm in NM), "holds absorbance"),
        (jcamp(R, "ABSORBANCE"), "holds absorbance"),
        (AVANTES.format("", "") + lines(*CHANNELS[:3], 0 * NM, separator=";"), "holds counts"),
        ("nm,dark,white,grass,soil\n" + lines(NM, *CHANNELS[:0:-1], LAMP * R), "columns .* seem to be counts"),
        (ONE_SPECTRUM["Avantes"].replace("\n500;", "\n500;O"), "line 16, 'O1090' is no number"),
        (jcamp(R)[:-60], "promises 51 values"),
        (ONE_SPECTRUM["JCAMP-DX's raw blocks"].rpartition("##TITLE")[0], "promises 3 blocks"),
        ("##TITLE=a\n##PEAK TABLE=(XY..XY)\n400,1\n##END=\n", "holds no spectrum"),
        (lines(WAVENUMBERS[::-1], 0.3 + 0 * WAVENUMBERS), "If they are wavenumbers"),
    ],
    ids=lambda value: value[:25],
)
def test_what_is_no_reflectance_or_is_damaged_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_scale_vouches_for_what_an_instrument_has_mislabelled():
    found = read("Wave;Transmittance\n" + lines(NM, 100 * R, separator=";"), scale=100)
    np.testing.assert_allclose(found.values, [ramp(CUBE.wavelengths)], atol=1e-4)
    assert "holds transmittance" in told(found, Level.WARNING)


def test_a_folder_goes_by_what_its_files_hold_and_they_share_a_scale():
    Path("lab").mkdir()
    for name, slope in {"grass.txt": 1, "soil.Master.Reflection": 0.5, "water.txt": 0.05}.items():
        Path("lab", name).write_text(lines(NM, 100 * ramp(NM, slope)))
    for name in ("grass.ProcSpec", "roof.spc", "photo.jpg"):
        Path("lab", name).write_bytes(bytes(range(256)))
    found = load_library("lab", CUBE)
    np.testing.assert_allclose(found.values, [ramp(CUBE.wavelengths, slope) for slope in (1, 0.5, 0.05)], atol=1e-4)
    assert "were not read: roof.spc. " in told(found, Level.WARNING)


def test_info_lists_the_columns_that_could_be_classes(capsys):
    rows = ("oak,tree,green", "fir,tree,green", "rye,crop,green")
    Path("l.csv").write_text("name,kind,colour,500,600,700\n" + "".join(f"{row},0.1,0.2,0.4\n" for row in rows))
    assert main(["info", "l.csv"]) == 0
    printed = capsys.readouterr().out
    assert "kind: tree (2) and crop (1)" in printed and "name: " not in printed
