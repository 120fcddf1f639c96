import inspect
import re
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, WAVELENGTHS, assert_same, logged, write_envi, write_library

from torch_mlm import load, unmix
from torch_mlm._cli import main
from torch_mlm._cli.config import read_config
from torch_mlm._run.settings import Settings


@pytest.fixture(autouse=True)
def _cube(scene):
    np.save("cube.npy", scene.cube)


def test_the_papers_method_on_samson(data):
    line = "-n 3 --method bcd --max-steps 3 --out out --log-dir runs"
    assert main(["unmix", str(data / "Samson.mat"), *line.split()]) == 0
    assert load("out").abundances.shape == (95, 95, 3) and len(logged("runs").Scalars("objective")) == 3


def test_the_demo_beats_the_linear_model(capsys):
    assert main(["demo"]) == 0
    linear, _, auto = map(float, re.findall(r"([\d.]+)°", capsys.readouterr().out))
    assert auto < linear / 4 and Path("torch_mlm_demo/overview.png").is_file()


def test_flags_and_python_have_the_same_settings():
    defaults = {name: p.default for name, p in inspect.signature(unmix).parameters.items() if name != "cube"}
    assert defaults == {item.name: item.default for item in fields(Settings)}


def test_a_stored_config_runs_from_elsewhere_and_flags_win(scene, monkeypatch):
    shutil.copy(ROOT / "tests" / "stored" / "config_v1.yaml", "run.yaml")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["unmix", "--config", "../run.yaml", "--max-steps", "2"]) == 0
    assert_same(load("../result"), unmix(scene.cube, 3, method="bcd", linear=True, max_steps=2, bands="1-30", seed=2))


# The autoencoder's is for Lightning's command, and is run in its tests.
@pytest.mark.parametrize(
    "path",
    sorted({*(ROOT / "configs").glob("*.yaml")} - {ROOT / "configs" / "autoencoder.yaml"}),
    ids=lambda path: path.name,
)
def test_the_shipped_configs_are_valid(path):
    config = read_config(path)
    config.pop("cube", None)
    assert Settings(**config) != Settings()


def test_a_config_takes_lists_as_yaml_writes_them():
    Path("run.yaml").write_text("Hapke: (30, 0)\nbands: [1-5, 9]\nclasses:\n  - a\n  - b\nmax-steps: ~")
    assert read_config(Path("run.yaml")) == {"hapke": [30, 0], "bands": "1-5,9", "classes": ["a", "b"]}


def test_a_broken_run_says_how_to_go_on(scene, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupt)
    library = write_library("l.csv", scene.endmembers, "abc")
    assert main(["unmix", "cube.npy", "--endmembers", library, "--linear"]) == 130
    assert "repeat the command with --resume" in capsys.readouterr().err


def test_plain_torch_has_nothing_to_compile(capsys, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "torch")
    assert main(["compile"]) == 1 and "uses no kernels" in capsys.readouterr().err


def test_a_manifest_repeats_its_run(scene):
    given = {"endmembers": scene.endmembers[:1], "mask": scene.probability > 0.1, "bands": np.arange(40) > 2}
    first = unmix("cube.npy", 3, **given, wavelengths=WAVELENGTHS, hapke=(30, 0), tol=1e-5, seed=3, out="first")
    assert main(["unmix", "--config", "first/manifest.json"]) == 0
    assert_same(load("cube_unmixed"), first)


def test_info_shows_how_files_are_read(scene, capsys):
    write_envi("envi", scene.cube * 1e4, dtype="<i2", wavelength=WAVELENGTHS / 1000, bbl=[0] + [1] * 39)
    assert main(["info", "envi.hdr"]) == main(["info", write_library("l.csv", scene.endmembers, "abc")]) == 0
    text = capsys.readouterr().out
    for fact in (
        "ENVI BIL",
        "24 × 31 pixels",
        "400 to 2350 nm",
        "39: 2-40",
        "10000 (inferred",
        "3 spectra of 40 bands",
    ):
        assert fact in text


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        ("missing.tif", "", "missing.tif cannot be opened"),
        ("huge.hdr", "", "header describes"),
        ("orphan.hdr", "", "data file of orphan.hdr is missing"),
        ("cube.npy --out cube.npy/out", "", "cannot be written"),
        ("cube.npy --out .", "", "not an empty folder"),
        ("cube.npy --endmembers cube.npy", "", "holds the spectra"),
        ("", "", "No cube"),
        ("cube.npy", "n_endmember: 3", "unknown key 'n_endmember'. Did you mean 'n_endmembers'?"),
        ("cube.npy", "seed: 1\nseed: 2", "seed twice"),
        ("cube.npy", "tol: 0,5", "tol cannot be '0,5'"),
        ("cube.npy", "linear: [", "not valid YAML"),
        ("cube.npy", "- linear", "key: value"),
        ("cube.npy", "seed: [1, 2]", "seed cannot be ['1', '2']"),
        ("cube.npy", "hapke: {a: 1}", "Write two numbers"),
        ("cube.npy", "colour: red", "The keys are "),
        ("cube.npy --processes 0", "", "must be 1 or more"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(scene, capsys, line, config, message):
    write_envi("huge", scene.cube, lines=10**9)
    Path(write_envi("orphan", scene.cube)).unlink()
    Path("run.yaml").write_text(config)
    before = set(Path().iterdir())
    assert main(["unmix", *line.split(), "-n", "3", "--config", "run.yaml"]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error and set(Path().iterdir()) == before


def test_an_unreadable_cube_is_reported_and_costs_no_other(capsys):
    assert main(["unmix", "cube.npy", "missing.npy", "-n", "3", "--out", "out"]) == 1
    assert "missing.npy" in capsys.readouterr().err and load("out/cube").abundances.shape == (24, 31, 3)


def test_info_says_how_many_spectra_it_leaves_unlisted(capsys):
    spectra = np.random.default_rng(0).uniform(0.1, 0.9, (53, 5))
    library = write_library("l.csv", spectra, [f"kind {k}" for k in range(53)], [450, 550, 650, 850, 1650])
    assert main(["info", str(library)]) == 0
    assert "and 3 more" in capsys.readouterr().out
