"""What a user meets while kernels are compiled."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np

from torch_mlm import unmix
from torch_mlm._cli import ahead, main
from torch_mlm._kernels.averages import nearest_average
from torch_mlm._kernels.coupling import add_answer
from torch_mlm._kernels.linear import solve_linear
from torch_mlm._kernels.truncated import _truncate_each


def test_it_says_so_and_ctrl_c_ends_the_run(scene, tmp_path):
    np.save("cube.npy", scene.cube)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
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
    assert not list(tmp_path.rglob("*solve_dense*"))  # It did not wait for the kernel that takes longest.


def test_the_second_process_compiles_the_very_kernels_that_a_run_calls(scene):
    ahead.compile_later_kernels()
    unmix(scene.cube, 3)
    assert [len(kernel.signatures) for kernel in (add_answer, solve_linear, _truncate_each, nearest_average)] == [1] * 4


def test_the_command_that_compiles_them_all(capsys):
    assert main(["compile"]) == 0
    assert "The kernels are compiled, and kept in" in capsys.readouterr().out
