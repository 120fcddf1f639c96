import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from processes import command, counting_traffic, free_port, launch
from support import assert_same, logged

from torch_mlm import load, make_scene, unmix


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--uncertainty --smoothness auto", {"uncertainty": True, "smoothness": "auto"}),
        ("--method bcd --max-steps 4 --log-dir runs", {"method": "bcd", "max_steps": 4}),
    ],
)
def test_uneven_and_empty_ranks_give_the_single_result(flags, settings):
    cube = make_scene(3, (530, 4), bands=40, layout="patches").cube
    cube[170:360] = np.nan
    np.save("cube.npy", cube)
    codes, errors = launch(command, *[(f"unmix cube.npy -n 3 --band-axis 2 --out out {flags}",)] * 3)
    assert codes == [0, 0, 0], errors
    assert_same(load("out"), unmix(cube, 3, **settings), 1e-9)
    assert "runs" not in flags or len(logged("runs").Scalars("objective")) == 4


def test_traffic_per_sweep_does_not_grow_with_the_scene():
    def sent(rows, steps):
        np.save("cube.npy", make_scene(3, (rows, 10), bands=40).cube)
        line = f"unmix cube.npy -n 3 --band-axis 2 --method bcd --tol 0 --max-steps {steps} --out out{rows}-{steps}"
        return int(launch(counting_traffic, (line,), (line,))[1][1].split()[-1])

    assert 0 < sent(10, 6) - sent(10, 2) == sent(300, 6) - sent(300, 2)


def test_bad_input_ends_every_rank():
    codes, errors = launch(command, *[("unmix missing.npy -n 3 --out out",)] * 2)
    assert codes == [1, 1] and all("missing.npy" in text for text in errors) and not Path("out").exists()


@pytest.mark.parametrize("launcher", ["torchrun", "own"])
def test_both_launchers_start_the_ranks(scene, launcher, monkeypatch):
    for name, value in {"NTASKS": 4, "JOB_NAME": "job", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    np.save("cube.npy", scene.cube)
    line = "-m torch_mlm unmix cube.npy -n 3 --method bcd --max-steps 3 --out out"
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    line = f"{torchrun} {line}" if launcher == "torchrun" else f"{line} --processes 2"
    finished = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True, timeout=400)
    assert finished.returncode == 0 and finished.stdout.count("report.html") == 1, finished.stderr
    assert_same(load("out"), unmix(scene.cube, 3, method="bcd", max_steps=3), 1e-9)
