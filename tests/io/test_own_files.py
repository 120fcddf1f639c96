"""Our own files, damaged or lacking a key: each either opens whole or is refused in a sentence."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from torch_mlm import Calibration, InputError, Unmixer, calibrate, load, unmix, unmix_many
from torch_mlm._results.archive import pack, unpack


@pytest.fixture
def few(scene):
    return scene.cube[:2, :3]


def lacking_one_key(content, levels=1):
    for key, value in content.items():
        yield {other: kept for other, kept in content.items() if other != key}
        if levels and isinstance(value, dict):
            yield from (content | {key: inner} for inner in lacking_one_key(value, levels - 1))


def test_a_manifest_that_lacks_a_key(scene, few):
    whole = unmix(few, endmembers=scene.endmembers, linear=True, out="out")
    path = Path("out/manifest.json")
    refused = 0
    for content in lacking_one_key(json.loads(path.read_text())):
        path.write_text(json.dumps(content))
        try:
            np.testing.assert_array_equal(load("out").reconstruct(), whole.reconstruct())
        except InputError as error:
            refused += "out" in str(error)
    assert refused > 30


@pytest.mark.parametrize(
    ("part", "key"), [("parameters", "endmembers"), ("buffers", "noise_covariance"), ("bands", "used")]
)
def test_an_unmixer_that_lacks_a_key(scene, part, key):
    Unmixer(endmembers=scene.endmembers, linear=True, uncertainty=True).fit(scene.cube[:4]).save("whole.npz")
    content = unpack(Path("whole.npz").read_bytes())
    del content[part][key]
    Path("lacking.npz").write_bytes(pack(content))
    with pytest.raises(InputError, match="lacking.npz is incomplete"):
        Unmixer.load("lacking.npz")


def test_an_unmixer_with_a_changed_byte_is_the_same_or_is_refused(scene, few):
    Unmixer(endmembers=scene.endmembers, linear=True).fit(few).save("whole.npz")
    whole = Path("whole.npz").read_bytes()
    last_entry = whole.rindex(b"PK\x01\x02")
    for at in (*range(last_entry, last_entry + 30), *range(0, len(whole), 200)):
        Path("changed.npz").write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        with suppress(InputError):
            np.testing.assert_array_equal(Unmixer.load("changed.npz").endmembers, scene.endmembers)


def test_a_calibration_or_a_list_of_results_that_lacks_a_key(scene, few):
    calibrate(endmembers=scene.endmembers, densities=[1, 2, 3]).save("whole.json")
    whole = json.loads(Path("whole.json").read_text())
    del whole["appearance"], whole["shares_by_light"]  # Earlier files of this version lack these.
    Path("earlier.json").write_text(json.dumps(whole))
    np.testing.assert_array_equal(Calibration.load("earlier.json").factors, whole["factors"])
    for content in lacking_one_key(whole, levels=0):
        Path("lacking.json").write_text(json.dumps(content))
        with pytest.raises(InputError, match="lacking.json"):
            Calibration.load("lacking.json")
    unmix_many([few[0], few[1]], endmembers=scene.endmembers, linear=True, out="many")
    Path("many/run.json").write_text("{}")
    with pytest.raises(InputError, match="does not list a run's results"):
        Unmixer.load("many")
