import os
import signal
from pathlib import Path

import numpy as np
import pytest
from processes import command, launch
from support import assert_same

from torch_mlm import load, unmix
from torch_mlm._run.maps import Maps

AUTO = "unmix cube.npy -n 3 --memory 500kB --out out"
BCD = "unmix cube.npy -n 3 --memory 100kB --method bcd --max-steps 4 --out out"


@pytest.fixture(autouse=True)
def _cube(scene, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "fused")  # Its last digit does not depend on the tiles, and torch's does.
    np.save("cube.npy", scene.cube[:12])


def unbroken(line):
    return unmix("cube.npy", 3, **({"method": "bcd", "max_steps": 4, "memory": "100kB"} if line == BCD else {}))


@pytest.mark.parametrize(
    ("line", "fault", "at"),
    [
        (AUTO, "SIGKILL", 1),
        (AUTO, "SIGKILL", 30),
        (AUTO, "SIGKILL", 95),
        (BCD, "SIGKILL", 35),
        (AUTO, "SIGINT", 30),
        (BCD + " --log-dir runs", "SIGINT", 20),
        (AUTO, "SIGTERM", 30),
        (AUTO, "full", 30),
        (AUTO, "quota", 40_000),
    ],
)
def test_a_broken_run_resumes_to_the_same_result(line, fault, at):
    (code,), (errors,) = launch(command, (line, fault, at))
    assert code == {"SIGKILL": -signal.SIGKILL, "full": 1, "quota": 1}.get(fault, 130)
    assert "Traceback" not in errors and (fault == "SIGKILL" or "--resume" in errors)
    with pytest.raises(ValueError, match="unfinished"):
        load("out")
    assert launch(command, (line + " --resume",))[0] == [0]
    assert_same(load("out"), unbroken(line.removesuffix(" --log-dir runs")))
    assert not Path("out/unfinished").exists()


def test_resuming_redoes_no_finished_tile_and_refuses_another_job(monkeypatch, scene):
    launch(command, (AUTO, "SIGKILL", 45))
    done = len(list(Path("out/unfinished/done-0").glob("[0-9]*")))
    with pytest.raises(FileExistsError, match="--resume"):
        unmix("cube.npy", 3, out="out")
    with pytest.raises(ValueError, match="different seed"):
        unmix("cube.npy", 3, out="out", resume=True, seed=1)
    np.save("other.npy", scene.cube[12:])
    with pytest.raises(ValueError, match="different input"):
        unmix("other.npy", 3, out="out", resume=True)
    rows, fill = [], Maps._fill
    monkeypatch.setattr(Maps, "_fill", lambda self, part, *rest: rows.extend(part) or fill(self, part, *rest))
    unmix("cube.npy", 3, out="out", resume=True)
    assert 0 < done < 12 and rows == list(range(done, 12))
    written = os.stat("out/manifest.json").st_mtime_ns
    assert_same(unmix("cube.npy", 3, out="out", resume=True), unbroken(AUTO))
    assert os.stat("out/manifest.json").st_mtime_ns == written


@pytest.mark.parametrize(("line", "dying"), [(AUTO, 0), (BCD, 1)])
def test_a_dead_rank_ends_the_others_with_a_message(line, dying):
    codes, errors = launch(command, *[(line, "SIGKILL", 12 * (rank == dying)) for rank in range(2)])
    assert codes[dying] == -signal.SIGKILL and codes[1 - dying] == 1
    assert "Another process" in errors[1 - dying] and "--resume" in errors[1 - dying]
    assert launch(command, *[(line + " --resume",)] * 2)[0] == [0, 0]
    assert_same(load("out"), unbroken(line), 1e-12)


@pytest.mark.parametrize("lost", [None, "abundances.npy"])
def test_an_input_that_vanishes_costs_no_work_and_a_lost_map_is_redone(monkeypatch, lost):
    fill, settings = Maps._fill, {"out": "out", "memory": "300kB"}

    def vanishing(self, rows, *rest):
        if rows.start == 5:
            os.rename("cube.npy", "away.npy")
        return fill(self, rows, *rest)

    with monkeypatch.context() as patch, pytest.raises(FileNotFoundError):
        patch.setattr(Maps, "_fill", vanishing)
        unmix("cube.npy", 3, **settings)
    os.rename("away.npy", "cube.npy")
    assert len(list(Path("out/unfinished/done-0").iterdir())) == 5
    if lost:
        os.remove(f"out/{lost}")
    assert_same(unmix("cube.npy", 3, resume=True, **settings), unmix("cube.npy", 3), 1e-12)


def test_a_lost_state_of_the_papers_solver_is_refused():
    launch(command, (BCD, "SIGKILL", 60))
    for path in Path("out/unfinished").glob("state-*"):
        path.unlink()
    for _ in range(2):
        (code,), (errors,) = launch(command, (BCD + " --resume",))
        assert code == 1 and "cannot be resumed" in errors


def test_a_refused_run_leaves_nothing_in_the_way():
    with pytest.raises(ValueError, match="too few pixels"):
        unmix(np.load("cube.npy")[0, :9], out="out", log_dir="out/logs")
    assert not Path("out").exists()
