"""What earlier releases wrote and offered. The files in stored/ are never rewritten."""

import json

import interface
import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from support import ROOT

import torch_mlm
from torch_mlm import MultilinearMixture, load
from torch_mlm._math.scores import match
from torch_mlm.lightning import CubeDataModule, MultilinearAutoencoder, UnmixingModule

STORED = ROOT / "tests" / "stored"
CUBE = np.load(STORED / "scene.npz")["cube"]
NUMBERS = torch.load(STORED / "numbers_v1.pt", weights_only=True)
INTERFACE = json.loads((STORED / "interface_v1.json").read_text())


def blank():
    return MultilinearMixture(torch.zeros(3, 16), torch.zeros(12, 15, 3))


def test_every_call_that_was_valid_still_is():
    now = interface.signatures()
    for name, before in INTERFACE["signatures"].items():
        if not isinstance(before, list):
            assert now[name] == before, name
            continue
        before, later = [p for p in before if p[0][0] != "_"], {p[0]: p for p in now[name]}
        positional = [p[0] for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert list(later)[: len(positional)] == positional, name
        assert all(later[p[0]][1] == p[1] and p[2] in (None, later[p[0]][2]) for p in before), name
        assert all(p in before or p[2] is not None or p[1].startswith("VAR") for p in now[name]), name


def test_every_flag_is_kept():
    now = interface.flags()
    for name, before in INTERFACE["flags"].items():
        assert now[name]["count"] == before["count"], name
        assert set(before["choices"] or ()) <= set(now[name]["choices"] or ()), name


@pytest.mark.parametrize("name", ["uncertain", "powder"])
def test_results_open_whole_and_can_be_saved_again(name):
    folder = STORED / f"result_v1_{name}"
    load(folder).save("again")
    for result in (load(folder), load("again")):
        for file in folder.glob("*.npy"):
            found = getattr(result, file.stem) if hasattr(result, file.stem) else result._extras[file.stem]
            np.testing.assert_array_equal(found, np.load(file), file.stem)
        np.testing.assert_allclose(result.shares, NUMBERS[f"{name}_shares"], atol=1e-6)
        misfit = np.sqrt(np.mean((result.reconstruct() - CUBE) ** 2, -1))
        np.testing.assert_allclose(misfit, result.rmse, atol=1e-6)
        if name == "uncertain":
            np.testing.assert_array_equal(result.scattering_significant, NUMBERS["uncertain_scattering_significant"])


@pytest.mark.parametrize(
    ("name", "steps", "tolerance"),
    [
        ("ProjectedBCD", 2, 1e-5),
        ("GaussNewton", 30, 1e-5),
        ("MaterialSearch, finished", 2, 1e-5),
        ("MaterialSearch", None, 0.02),  # An unfinished search goes on by today's method, to within the noise.
    ],
)
def test_optimizers_go_on_to_the_same_numbers(name, steps, tolerance):
    saved, model = torch.load(STORED / "optimizers_v1.pt", weights_only=True)[name], blank()
    model.load_state_dict(saved["model"])
    optimizer = getattr(torch_mlm, name.split(",")[0])(model, CUBE)
    optimizer.load_state_dict(saved["optimizer"])
    first = optimizer.steps
    assert first == saved["optimizer"]["state"][0]["steps"]
    while optimizer.steps < first + steps if steps else not optimizer.status():
        optimizer.step()
    order = match(model.E, saved["later"]["E"])[0] if steps is None else slice(None)
    found = {"E": model.E[order], "A": model.A[..., order], "P": model.P}
    torch.testing.assert_close(found, dict(saved["later"]), rtol=0, atol=tolerance)


def test_a_solvers_checkpoint_resumes():
    module = UnmixingModule(blank(), CUBE)
    Trainer(max_epochs=5, barebones=True).fit(module, ckpt_path=STORED / "module_v1.ckpt")
    torch.testing.assert_close(module.model.state_dict(), NUMBERS["module"], rtol=0, atol=1e-5)


def test_an_autoencoders_checkpoint_loads_and_resumes():
    network = MultilinearAutoencoder.load_from_checkpoint(STORED / "autoencoder_v1.ckpt", weights_only=True)
    torch.testing.assert_close(network.unmix(torch.tensor(CUBE)), NUMBERS["autoencoder"])
    trainer = Trainer(max_epochs=4, barebones=True)
    trainer.fit(network, CubeDataModule(CUBE, 4), ckpt_path=STORED / "autoencoder_v1.ckpt")
    assert trainer.global_step == 4
