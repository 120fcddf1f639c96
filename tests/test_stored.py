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
from torch_mlm._common.geometry import match
from torch_mlm.lightning import CubeDataModule, MultilinearAutoencoder, UnmixingModule

STORED = ROOT / "tests" / "stored"
CUBE = np.load(STORED / "scene.npz")["cube"]
NUMBERS = torch.load(STORED / "numbers_v1.pt", weights_only=True)
NUMBERS_2 = torch.load(STORED / "numbers_v2.pt", weights_only=True)
INTERFACES = [json.loads(path.read_text()) for path in sorted(STORED.glob("interface_v*.json"))]
RESULTS_2 = ["bcd", "blind", "calibrated", "cover", "gbm", "own", "selected", "smooth"]


class Haze(torch_mlm.MixingModel):
    """The model that made result_v2_own."""

    unknowns = {"h": torch_mlm.Unknown(low=0.0, high=0.2, start=0.0)}

    def forward(self, E, A, h):
        return A @ E + h.unsqueeze(-1)


def blank(**settings):
    return MultilinearMixture(torch.zeros(3, 16), torch.zeros(12, 15, 3), **settings)


DEFAULTS_IN_THE_CHANGELOG = {"torch_mlm.unmix": {"model", "adapt", "weight_bands"}}
DELETED_IN_THE_CHANGELOG = {"torch_mlm.lightning.Snapshot"}


def test_only_the_names_in_the_changelog_are_gone():
    gone = {name for released in INTERFACES for name in released["signatures"]} - interface.signatures().keys()
    assert {name for name in gone if name.rpartition(".")[0] not in gone} == DELETED_IN_THE_CHANGELOG


@pytest.mark.parametrize("released", INTERFACES)
def test_every_call_that_was_valid_still_is(released):
    now = interface.signatures()
    for name, before in released["signatures"].items():
        if name not in now:
            continue
        if not isinstance(before, list):
            assert now[name] == before, name
            continue
        before, later = [p for p in before if p[0][0] != "_"], {p[0]: p for p in now[name]}
        positional = [p[0] for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert list(later)[: len(positional)] == positional, name
        assert all(later[p[0]][1] == p[1] for p in before), name
        new_defaults = {p[0] for p in before if p[2] not in (None, later[p[0]][2])}
        assert new_defaults <= DEFAULTS_IN_THE_CHANGELOG.get(name, set()), name
        assert all(p in before or p[2] is not None or p[1].startswith("VAR") for p in now[name]), name


@pytest.mark.parametrize("released", INTERFACES)
def test_every_flag_is_kept(released):
    now = interface.flags()
    for name, before in released["flags"].items():
        one_or_more = before["count"] is None and now[name]["count"] == "+"  # A single value is still taken.
        assert now[name]["count"] == before["count"] or one_or_more, name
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


@pytest.mark.parametrize("name", RESULTS_2)
def test_results_of_format_2_open_whole_and_can_be_saved_again(name):
    folder = STORED / f"result_v2_{name}"
    manifest = json.loads((folder / "manifest.json").read_text())
    load(folder).save("again")
    for result in (load(folder), load("again")):
        for file in folder.glob("*.npy"):
            found = getattr(result, file.stem, None)
            found = (result._extras | result.parameters)[file.stem] if found is None else found
            np.testing.assert_array_equal(found, np.load(file), file.stem)
        for field in ("names", "classes", "model", "verdict", "evidence", "history", "notes", "warnings"):
            assert getattr(result, field) == manifest[field]
        fitted = result.reconstruct(Haze() if name == "own" else None)
        np.testing.assert_allclose(fitted[::4, ::5], NUMBERS_2[f"{name}_reconstruction"], atol=1e-6)
        np.testing.assert_allclose(result.class_abundances[::4, ::5], NUMBERS_2[f"{name}_class_abundances"], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "steps", "tolerance"),
    [
        ("ProjectedBCD", 2, 1e-5),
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


def test_gauss_newton_goes_on_to_the_optimum():
    saved, model = torch.load(STORED / "optimizers_v1.pt", weights_only=True)["GaussNewton"], blank()
    model.load_state_dict(saved["model"])
    optimizer = torch_mlm.GaussNewton(model, CUBE)
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.steps == saved["optimizer"]["state"][0]["steps"]
    for _ in range(30):
        optimizer.step()
    A, P = torch_mlm.nn.UnmixingLayer()(torch.as_tensor(CUBE).double(), model.E.double())
    torch.testing.assert_close((model.A, model.P), (A.float(), P.float()), rtol=0, atol=1e-6)
    # The stored run ended short of the optimum in six pixels, by up to 2.2e-5.
    assert ((model.A - saved["later"]["A"]).abs().amax(-1) > 1e-5).sum() <= 6


def test_the_optimizer_of_batches_goes_on_to_the_same_numbers():
    saved = NUMBERS_2["minibatch"]
    optimizer = torch_mlm.MinibatchBCD(saved["E"].clone())
    optimizer.load_state_dict(saved["optimizer"])
    optimizer.step(torch.tensor(CUBE[6:]).float())
    torch.testing.assert_close(optimizer.endmembers, saved["later"], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("version", "model", "numbers"), [(1, "multilinear", NUMBERS), (2, "ppnm", NUMBERS_2)])
def test_a_solvers_checkpoint_resumes(version, model, numbers):
    module = UnmixingModule(blank(model=model), CUBE)
    Trainer(max_epochs=5, barebones=True).fit(module, ckpt_path=STORED / f"module_v{version}.ckpt")
    torch.testing.assert_close(dict(module.model.state_dict()), dict(numbers["module"]), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("version", "numbers"), [(1, NUMBERS), (2, NUMBERS_2)])
def test_an_autoencoders_checkpoint_loads_and_resumes(version, numbers):
    path = STORED / f"autoencoder_v{version}.ckpt"
    network = MultilinearAutoencoder.load_from_checkpoint(path, weights_only=True)
    torch.testing.assert_close(network.unmix(torch.tensor(CUBE)), numbers["autoencoder"])
    trainer = Trainer(max_epochs=4, barebones=True)
    trainer.fit(network, CubeDataModule(CUBE, 4), ckpt_path=path)
    assert trainer.global_step == 4


def test_modules_that_were_pickled_whole_give_the_same_numbers():
    modules = torch.load(STORED / "pickled_modules_v2.pt", weights_only=False)
    E = modules["decoder"].endmembers.detach()
    found = {name: modules[name](torch.tensor(CUBE[0]).float(), E)[0] for name in ("layer", "linear", "powder")}
    found["decoder"] = modules["decoder"](torch.full((2, 3), 1 / 3), torch.full((2,), 0.7))
    found["mixture"] = modules["mixture"]()
    torch.testing.assert_close(found, NUMBERS_2["pickled"])


@pytest.mark.parametrize("name", ["v1_powder", "v1_uncertain", "v2_blind", "v2_calibrated", "v2_gbm", "v2_selected"])
@pytest.mark.filterwarnings("ignore")
def test_a_result_that_holds_no_unmixer_gives_one_from_its_spectra_and_model(name):
    result = load(STORED / f"result_{name}")
    np.testing.assert_allclose(result.unmixer.transform(CUBE), result.abundances, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "lacking"), [("cover", "cover network"), ("smooth", "spatial prior"), ("own", "code"), ("bcd", "sweep")]
)
def test_or_says_what_it_lacks(name, lacking):
    with pytest.raises(ValueError, match=lacking):
        _ = load(STORED / f"result_v2_{name}").unmixer


@pytest.mark.parametrize("name", ["adapted", "blind", "calibrated", "features", "blended", "blindly_blended"])
def test_an_unmixers_file_gives_the_same_maps(name):
    found = torch_mlm.Unmixer.load(STORED / f"unmixer_v1_{name}.npz")(torch.tensor(CUBE[1]))
    expected = torch.load(STORED / f"numbers_v{4 if 'blended' in name else 3}.pt", weights_only=True)[name]
    torch.testing.assert_close({key: found[key].float() for key in expected}, expected, rtol=1e-5, atol=1e-4)


def test_a_calibration_with_a_correction_gives_the_same_fractions():
    result = torch_mlm.unmix(CUBE[1], calibration=STORED / "calibration_v2.json")
    expected = torch.load(STORED / "numbers_v3.pt", weights_only=True)["calibrated"]
    np.testing.assert_allclose(result.abundances_interval, expected["abundances_interval"], atol=1e-4)
