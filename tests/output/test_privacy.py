"""A result is passed on, so it tells neither where plots lie nor what its maker's folders are called."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from maps import LIBRARY, NAMES, SPECTRA, fractions, on_map, plots_at, shifted
from support import assert_same, write_library, write_tiff

from torch_mlm import calibrate, load, unmix, validate
from torch_mlm._cli import main
from torch_mlm._results.archive import pack, unpack

TRUTH = fractions()
PLOTS = plots_at(np.arange(0, 192, 9), TRUTH)


def holding(folder, text):
    """The files that hold a text, also as numpy stores one."""
    spellings = [text.encode(), text.encode("utf-32-le")]
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return sorted(path.name for path in files if any(spelling in path.read_bytes() for spelling in spellings))


def test_no_file_holds_the_position_of_a_plot():
    cube = write_tiff("c.tif", TRUTH @ SPECTRA)
    calibration = calibrate(cube, PLOTS, LIBRARY, model="linear")
    unmix(cube, calibration=calibration, out="out")
    calibration.save("out/calibration.json")
    longitude, latitude = on_map(0.5, 0.5, 4326)
    for number in (longitude, latitude, PLOTS["y"][0]):
        assert not holding("out", str(number)[:8])
    stored = unpack(np.load("out/unmixer.npy").tobytes())["calibration"]["plots"]
    assert set(stored) == {"names", "measured", "fitted", "held_out"}


def test_an_earlier_result_opens_and_loses_its_positions_when_it_is_saved():
    cube = write_tiff("c.tif", TRUTH @ SPECTRA)
    calibration = calibrate(cube, PLOTS, LIBRARY, model="linear")
    calibration.save("c.json")
    result = unmix(cube, calibration=calibration, out="old")

    content = json.loads(Path("c.json").read_text())
    content["plots"]["positions"] = [[13.5312345, 52.3412345]] * 22
    unmixer = unpack(np.load("old/unmixer.npy").tobytes()) | {"calibration": content}
    arrays = {"unmixer": np.frombuffer(pack(unmixer), np.uint8), "given_calibration": np.array(json.dumps(content))}
    manifest = json.loads(Path("old/manifest.json").read_text())
    manifest["inferred"]["training_plots"] = content["plots"]
    for name, values in arrays.items():
        np.save(f"old/{name}.npy", values)
        manifest["arrays"][name] = values.shape
    Path("old/manifest.json").write_text(json.dumps(manifest))
    assert holding("old", "13.5312345") == ["given_calibration.npy", "manifest.json", "unmixer.npy"]

    load("old").save("new")
    load("old").unmixer.save("new/unmixer.npz")
    unmix(cube, unmixer="old", out="new/reused")
    assert not holding("new", "13.5312345") and "22 of the plots trained" in str(validate("new", PLOTS))
    assert_same(load("new").unmixer.unmix(cube), result)


@pytest.mark.parametrize("format", ["geotiff", "envi"])
def test_no_file_names_a_folder_above_it_and_the_manifest_still_repeats_the_run(tmp_path, format):
    home = tmp_path / "secret client"
    (home / "in").mkdir(parents=True)
    cubes = [write_tiff(home / "in" / f"{k}.tif", TRUTH @ SPECTRA, transform=shifted(16 * k)) for k in range(2)]
    library = write_library(home / "l.csv", SPECTRA, NAMES, [f"band {band}" for band in range(1, 6)])
    mask = write_tiff(home / "mask.tif", np.ones((12, 32), "u1"))
    line = [*cubes, home / "missing.tif", "--endmembers", library, "--mask", mask, "--out", home / "out"]
    assert main(["unmix", *map(str, line), "--linear", "--format", format]) == 1
    load(home / "out" / "0").save(home / "again")
    assert not holding(home / "out", "secret client") + holding(home / "again", "secret client")

    shutil.move(home, "moved")
    assert main(["unmix", "--config", "moved/again/manifest.json", "--out", "repeated"]) == 0
    assert_same(load("repeated/1"), load("moved/out/1"))


def test_a_link_to_the_data_does_not_give_away_where_they_lie():
    Path("secret client/data").mkdir(parents=True)
    Path("data").symlink_to("secret client/data")
    result = unmix(write_tiff("data/c.tif", TRUTH @ SPECTRA), endmembers=LIBRARY, linear=True, out="out")
    assert not holding("out", "secret client")
    assert main(["unmix", "--config", "out/manifest.json", "--out", "again"]) == 0
    assert_same(load("again"), result)
