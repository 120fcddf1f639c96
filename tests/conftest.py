import os

import pytest
import torch
from hypothesis import settings
from public_data import ABSENT, DATA

from torch_mlm import make_scene, unmix

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
# The workers and the processes that they start inherit these, so their idle threads do not spin on a busy core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores already.
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _own_folder_and_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip(ABSENT)
    return DATA


@pytest.fixture
def cases(data):
    if not (folder := data.parent / "cases").is_dir():
        pytest.skip("../shared/cases, the folder of awkward files, is absent")
    return folder


@pytest.fixture
def scene():
    return make_scene(3, (24, 31), bands=40, max_probability=0.7)


@pytest.fixture
def solved(scene):
    return unmix(scene.cube, endmembers=scene.endmembers)


@pytest.fixture(params=["torch", "fused"])
def each_back_end(request, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", request.param)


@pytest.fixture
def compiled(monkeypatch):
    """For tests of many small runs, which the kernels finish sooner."""
    monkeypatch.setenv("TORCH_MLM_BACKEND", "fused")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
