import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_same

from torch_mlm import Status, load, mix, unmix


def test_every_field_survives_saving(scene):
    result = unmix(scene.cube, 3, uncertainty=True, illumination=True, wavelengths=np.linspace(0.4, 2.4, 40))
    result.save("out")
    load("out").save("again", format="envi")
    for name in (item.name for item in fields(result) if not item.name.startswith("_")):
        np.testing.assert_equal(getattr(load("again"), name), getattr(result, name), name)
    assert all(file.read_bytes() == Path("again", file.name).read_bytes() for file in Path("out").glob("*.npy"))


def test_format_version_1_still_opens():
    """The fixture holds the noiseless mixtures below, and none of the optional maps."""
    result = load(ROOT / "tests" / "stored" / "result_v1")
    np.testing.assert_allclose(result.abundances, [[[0.25, 0.75], [1, 0]], [[0.5, 0.5], [np.nan] * 2]], atol=1e-6)
    np.testing.assert_allclose(result.probability, [[0.5, 0], [0.25, np.nan]], atol=1e-6)
    np.testing.assert_allclose(
        mix(result.endmembers, result.abundances, result.probability)[0, 1], [0.2, 0.4, 0.6, 0.8]
    )
    assert result.status == Status.CONVERGED and result.abundances_std is None and result.names == ["sand", "clay"]
    result.save("again")
    assert_same(load("again"), result)


def test_nothing_is_overwritten(scene, solved):
    Path("out").mkdir()
    Path("out/thesis.txt").write_text("mine")
    for write in (lambda: solved.save("out"), lambda: unmix(scene.cube, 3, out="out", resume=True)):
        with pytest.raises(FileExistsError, match="not an empty folder"):
            write()
    assert [path.name for path in Path("out").iterdir()] == ["thesis.txt"]


def test_a_failed_save_leaves_nothing(solved, monkeypatch):
    monkeypatch.setattr("torch_mlm._export.report.page.write_report", lambda *_: Path("/", "\0").touch())
    with pytest.raises(ValueError, match="null"):
        solved.save("out")
    assert not list(Path().iterdir())


def test_changing_a_loaded_map_leaves_the_file_alone(solved):
    solved.save("out")
    load("out").abundances[:] = 0
    assert_same(load("out"), solved)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda m: Path("out/manifest.json").write_text(json.dumps(m | {"format_version": 99})), "Upgrade"),
        (lambda m: Path("out/manifest.json").write_text("{"), "damaged"),
        (lambda m: Path("out/rmse.npy").unlink(), "rmse.npy is missing"),
        (lambda m: np.save("out/rmse.npy", np.array([{}])), "damaged"),
        (lambda m: shutil.copy("out/abundances.npy", "out/rmse.npy"), "shape"),
    ],
)
def test_a_damaged_or_newer_result_is_refused(solved, damage, message):
    solved.save("out")
    damage(json.loads(Path("out/manifest.json").read_text()))
    with pytest.raises(ValueError, match=message):
        load("out")


def test_what_a_user_changes_in_a_result_is_saved(solved):
    solved.names = ["grass", "soil", "roof"]
    solved.notes.append("Flown at noon.")
    solved.save("out")
    again = load("out")
    assert again.names == solved.names and again.notes[-1] == "Flown at noon."
    assert Path("out/endmembers.csv").read_text("utf-8-sig").splitlines()[1].startswith("grass,")


def test_the_report_goes_by_what_a_remark_is_about_and_not_by_its_words(scene):
    result = unmix(scene.cube, endmembers=np.eye(40)[:3] / 2, model="linear", out="out")
    manifest = json.loads(Path("out/manifest.json").read_text())
    (poor,) = [remark for remark in manifest["remarks"] if remark["topic"] == "poor fit"]
    assert poor["text"] in result.warnings and "row {}, column {}".format(*poor["place"]) in poor["text"]
    poor["text"] = "In other words."
    Path("out/manifest.json").write_text(json.dumps(manifest))
    assert "In other words." in load("out").warnings and "In other words." not in load("out")._repr_html_()
