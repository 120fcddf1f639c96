"""When kernels are compiled, and what a user meets then."""

import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from support import ROOT

from torch_mlm import make_scene, unmix
from torch_mlm._cli import main

SMALL_JOBS = """
import sys, torch, torch_mlm, torch_mlm.nn
scene = torch_mlm.make_scene(3, (20, 20), bands=40)
torch_mlm.unmix(scene.cube, endmembers=0.6 * scene.endmembers, model="multilinear", adapt=True)
assert "torch._dynamo" not in sys.modules  # Nor does adapting load torch's.
torch_mlm.unmix(scene.cube, 3, uncertainty=True, smoothness="auto", out="out")
torch_mlm.unmix(scene.cube, endmembers=scene.endmembers)
torch_mlm.unmix(scene.cube, 3, method="bcd", max_steps=3)
X = torch.tensor(scene.cube, requires_grad=True)
torch_mlm.nn.UnmixingLayer()(X, torch.tensor(scene.endmembers))[0].square().sum().backward()
assert "numba" not in sys.modules
"""


def test_a_small_job_does_not_even_load_the_compiler(monkeypatch):
    monkeypatch.delenv("TORCH_MLM_BACKEND", raising=False)
    subprocess.run([sys.executable, "-c", SMALL_JOBS], check=True)


def test_a_large_job_uses_the_kernels_however_small_its_tiles(monkeypatch):
    monkeypatch.delenv("TORCH_MLM_BACKEND", raising=False)
    monkeypatch.setattr("torch_mlm._solvers.pixels.descend", None)
    scene = make_scene(14, (140, 100))
    settings = {"endmembers": scene.endmembers, "model": "multilinear"}
    whole, tiled = (unmix(scene.cube, **settings, memory=memory) for memory in (None, "2MB"))
    np.testing.assert_allclose(tiled.abundances, whole.abundances, rtol=0, atol=1e-9)


def test_it_says_so_and_ctrl_c_ends_the_run(scene, tmp_path):
    np.save("cube.npy", scene.cube)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "TORCH_MLM_BACKEND": "fused"}
    command = [sys.executable, "-m", "torch_mlm", "unmix", "cube.npy", "-n", "3"]
    as_in_a_terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # Background jobs ignore Ctrl-C.
    with subprocess.Popen(
        command, env=environment, stderr=subprocess.PIPE, text=True, preexec_fn=as_in_a_terminal
    ) as run:
        assert "compiling kernels" in run.stderr.readline()
        time.sleep(2)
        run.send_signal(signal.SIGINT)
        said = run.stderr.read()
    assert run.returncode == 130 and "interrupted" in said and "Traceback" not in said
    assert not list(tmp_path.rglob("*descend_each*"))  # It did not wait for the kernel that takes longest.


def test_the_command_that_compiles_them_all(capsys, monkeypatch):
    monkeypatch.delenv("TORCH_MLM_BACKEND", raising=False)
    assert main(["compile"]) == 0
    assert "The kernels are compiled, and kept in" in capsys.readouterr().out


@pytest.fixture
def toy(tmp_path):
    """A package with one kernel, which returns what a helper in another file does."""
    folder = tmp_path / "toy" / "_kernels"
    folder.mkdir(parents=True)
    shutil.copy(ROOT / "torch_mlm" / "_solvers" / "kernels" / "compile.py", folder)
    for name in ("descent.py", "steps.py", "walls.py"):
        (folder.parent / name).touch()
    (folder.parent / "threads.py").write_text("def interruptibly(job):\n    return job()\n")
    (folder / "entry.py").write_text(
        "from .compile import kernel\nfrom .inner import value\n@kernel\ndef run(_):\n    return value()\n"
    )

    def run(value):
        (folder / "inner.py").write_text(f"from .compile import helper\n@helper\ndef value():\n    return {value}\n")
        command = [sys.executable, "-B", "-c", "from toy._kernels.entry import run; print(run(0))"]
        finished = subprocess.run(command, capture_output=True, text=True, check=True)
        assert int(finished.stdout) == value
        return "compiling" in finished.stderr

    return run


def test_no_compiled_kernel_outlives_a_change_to_a_helper_in_another_file(toy):
    assert [toy(value) for value in (1, 1, 22)] == [True, False, True]


def test_a_damaged_cache_is_rebuilt(toy, tmp_path):
    assert toy(1)
    for pattern, kept in (("*.nbc", 0), ("*.nbi", 0), ("*.nbc", 500), ("*.nbi", 40)):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:kept])
        assert toy(1)
    assert not toy(1)
