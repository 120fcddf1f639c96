"""Every model, through every door."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import public_data
import pytest
import rasterio
import scipy_reference
import torch
from formulas import FORMULAS, Quadratic, albedo
from support import assert_same

from torch_mlm import (
    GaussNewton,
    MaterialSearch,
    MixingModel,
    MultilinearMixture,
    ProjectedBCD,
    Unknown,
    fcls,
    load,
    make_scene,
    score,
    unmix,
)
from torch_mlm._models import MODELS, Physics, make_model
from torch_mlm.nn import MultilinearDecoder, UnmixingLayer, projected

WITHOUT_WAVELENGTHS = [name for name in MODELS if name != "shadow"]  # test_runs.py has that one.
every = pytest.mark.parametrize("model", [*WITHOUT_WAVELENGTHS, Quadratic()], ids=lambda m: getattr(m, "name", m))
either_light = pytest.mark.parametrize("illumination", [False, True])


def known(scene, **settings):
    return unmix(scene.cube, endmembers=scene.endmembers, **settings)


@every
def test_a_scene_follows_the_published_formula(model):
    scene = make_scene(3, (4,), bands=9, model=model, snr=None)
    for i, (x, a) in enumerate(zip(scene.cube, scene.abundances, strict=True)):
        unknowns = np.concatenate([[], *(np.ravel(values[i]) for values in scene.parameters.values())])
        np.testing.assert_allclose(x, FORMULAS[make_model(model).name](scene.endmembers, a, unknowns))


@every
@either_light
def test_derivatives_that_are_written_out_equal_autograds(model, illumination):
    mixing, E = make_model(model, illumination=illumination), 0.1 + 0.7 * torch.rand(3, 7).double()
    z = torch.cat([torch.rand(5, 3).softmax(1), 0.9 * torch.rand(5, len(mixing.variables(3)) - 3)], 1).double()
    torch.testing.assert_close(mixing.jacobian(E, z), Physics.jacobian(mixing, E, z))
    lifted, X = mixing.lifted, torch.rand(5, 7).double()
    torch.testing.assert_close(lifted.endmember_gradient(E, z, X), Physics.endmember_gradient(lifted, E, z, X))
    torch.testing.assert_close(lifted.slopes(E, z), Physics.slopes(lifted, E, z))


@every
@either_light
def test_each_optimum_equals_scipys(model, illumination):
    scene = make_scene(4, (8,), bands=60, snr=30, per_pixel=3, model=model, illumination=illumination)
    result, mixing = known(scene, model=model, illumination=illumination), make_model(model, illumination=illumination)
    X, E, fitted, name = scene.cube, scene.endmembers, result.reconstruct(), mixing.name
    np.testing.assert_allclose(result.rmse, np.sqrt(((fitted - X) ** 2).mean(1)), rtol=1e-6)
    if name == "hapke":  # Its error is measured in albedo.
        X, E, fitted, name = albedo(X), albedo(E), albedo(fitted), "linear"
    own, lit = mixing.variables(4)[4:], illumination and name != "scaled"

    def mix(a, unknowns):
        return FORMULAS[name](E, a, unknowns[:-1]) * unknowns[-1] if lit else FORMULAS[name](E, a, unknowns)

    theirs = [
        scipy_reference.solve_any(x, mix, 4, [(u.low, u.high) for u in own], [u.start for u in own])[1] for x in X
    ]
    assert (((fitted - X) ** 2).sum(1) <= np.array(theirs) * (1 + 1e-6)).all()
    assert np.median(((fitted - X) ** 2).sum(1) / theirs) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("model", ["scaled", "hapke", "fan", "gbm", "ppnm"])
def test_a_blind_run_finds_the_spectra(compiled, model):
    scene = make_scene(3, (2000,), bands=50, snr=45, model=model, seed=7)
    scores = score(unmix(scene.cube, 3, model=model), scene)
    assert scores["sam"] < 0.3 and scores["nmse_abundances"] < -25


@every
def test_intervals_smoothing_and_streaming_work_for_every_model(model):
    scene = make_scene(3, (30, 30), bands=40, snr=35, layout="smooth", model=model, max_probability=0.8)
    plain, smooth = (known(scene, model=model, uncertainty=True, smoothness=s) for s in (0, "auto"))
    assert score(smooth, scene)["nmse_abundances"] < score(plain, scene)["nmse_abundances"] - 2.5
    low, high = np.moveaxis(plain.abundances_interval, -1, 0)
    assert ((low <= scene.abundances) & (scene.abundances <= high)).mean() == pytest.approx(0.9, abs=0.05)
    for name, truth in scene.parameters.items():
        low, high = np.moveaxis(plain.parameters_interval[name], -1, 0)
        assert ((low <= truth) & (truth <= high)).mean() == pytest.approx(0.9, abs=0.06)
    streamed = known(scene, model=model, uncertainty=True, out="out", memory="3MB")
    assert_same(streamed, plain, 1e-6)
    assert list(streamed.parameters) == list(scene.parameters) and streamed.model == make_model(model).name
    for name, values in plain.parameters.items():
        with rasterio.open(f"out/{name}.tif") as file:
            np.testing.assert_allclose(file.read().transpose(1, 2, 0), values.reshape(30, 30, -1), atol=1e-5)


@every
def test_the_module_reaches_the_same_optimum(model):
    scene = make_scene(3, (30,), bands=30, model=model, max_probability=0.7)
    mixture, expected = (
        MultilinearMixture(scene.endmembers, torch.full((30, 3), 1 / 3), model=model),
        known(scene, model=model),
    )
    optimizer = GaussNewton(mixture, scene.cube, tol=1e-12)
    while not optimizer.status():
        optimizer.step()
    np.testing.assert_allclose(mixture().detach(), expected.reconstruct(), atol=1e-5)
    assert list(mixture.unknowns) == list(expected.parameters)


@every
def test_block_descent_and_adam_lower_any_models_error(model):
    scene = make_scene(3, (30,), bands=30, model=model, max_probability=0.7)
    first = MultilinearMixture(0.9 * scene.endmembers, torch.full((30, 3), 1 / 3), model=model)
    second, descent = copy.deepcopy(first), ProjectedBCD(first, scene.cube)
    losses = [descent.step().item() for _ in range(25)]
    assert (np.diff(losses) <= 1e-12).all() and losses[-1] < losses[0] / 5
    adam, losses = projected(torch.optim.Adam(second.parameters(), 0.03), second), []
    for _ in range(40):
        adam.zero_grad()
        losses.append((second() - torch.tensor(scene.cube)).square().sum())
        losses[-1].backward()
        adam.step()
    assert losses[-1] < losses[0] / 5
    for name, values in (first.unknowns | second.unknowns).items():
        assert (
            first.mixing.unknowns[name].low <= values.min() and values.max() <= first.mixing.unknowns[name].high + 1e-8
        )


def test_the_search_takes_the_modules_model():
    scene = make_scene(3, (1500,), bands=40, model="ppnm")
    search = MaterialSearch(
        MultilinearMixture(torch.zeros(3, 40), torch.full((1500, 3), 1 / 3), model="ppnm"), scene.cube
    )
    while not search.status():
        search.step()
    assert score(search.model, scene)["sam"] < 0.3
    assert np.abs(search.model.unknowns["b"].detach().numpy() - scene.parameters["b"]).mean() < 0.02


@every
def test_the_layer_has_the_right_gradients_and_feeds_the_decoder(model):
    scene = make_scene(3, (3,), bands=12, snr=45, model=model, max_probability=0.6, seed=3)
    X, E = (torch.tensor(values, requires_grad=True) for values in (scene.cube, scene.endmembers))
    layer, decoder = UnmixingLayer(model=model), MultilinearDecoder(E, model=model)
    np.testing.assert_allclose(decoder(*layer(X, E)).detach(), known(scene, model=model).reconstruct(), atol=1e-6)
    assert torch.autograd.gradcheck(lambda x, e: layer(x, e)[0], (X, E), fast_mode=True, atol=1e-4)


def test_a_users_model_takes_endmembers_per_image():
    E, A, b = torch.rand(2, 3, 9), torch.rand(2, 3, 4, 5).softmax(1), 0.3 * torch.rand(2, 4, 5)
    X = MultilinearDecoder(E, dim=1, model=Quadratic())(A, b=b)
    torch.testing.assert_close(X, MultilinearDecoder(E, dim=1, model="ppnm")(A, b))
    found, unknowns = copy.deepcopy(UnmixingLayer(dim=1, model=Quadratic()))(X.detach(), E)
    torch.testing.assert_close((found, unknowns["b"]), (A, b), rtol=0, atol=1e-4)


def test_a_users_result_loads_and_saves_without_the_class():
    scene = make_scene(3, (6, 5), bands=20, model=Quadratic())
    made = known(scene, model=Quadratic, out="out")
    script = "import torch_mlm; r = torch_mlm.load('out'); r.save('again'); r.plot(); print(r.model, *r.parameters)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["Quadratic", "b"]
    assert Path("again/b.tif").exists()
    with pytest.raises(ValueError, match="Pass it as model="):
        load("again").reconstruct()
    with pytest.raises(ValueError, match="Pass the model that was used"):
        load("again").reconstruct(broken(c=Unknown(0, 1, 0)))
    np.testing.assert_array_equal(load("again").reconstruct(Quadratic()), made.reconstruct())


def test_the_older_arguments_name_the_same_models(scene):
    for old, new in (({"linear": True}, "linear"), ({"hapke": (30, 0)}, "hapke")):
        assert_same(result := known(scene, **old), known(scene, model=new))
        assert result.model == new and not result.probability.any() and result.parameters == {}
    assert_same(known(scene, linear=True, illumination=True), known(scene, model="scaled"))
    assert "30° seen from 0°" in " ".join(known(scene, model="hapke").notes)


def broken(forward=Quadratic.forward, **unknowns):
    return type("Broken", (MixingModel,), {"forward": forward, "unknowns": unknowns or Quadratic.unknowns})()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": broken(lambda self, E, A, b: (A @ E).sum(-1))}, r"returns shape \(5,\)"),
        ({"model": broken(lambda self, E, A, b: A @ E + b)}, "fails in forward"),
        ({"model": broken(lambda self, E, A, b: A @ E * (b / b).unsqueeze(-1))}, "NaN or infinity at its start"),
        ({"model": broken(lambda self, E, A, b: A @ E + b.sqrt().unsqueeze(-1))}, "infinite derivative"),
        ({"model": broken(lambda self, E, A, b: torch.tensor(A.numpy() @ E.numpy()))}, "cannot be differentiated"),
        ({"model": broken(b=Unknown(1, -1, 0))}, "empty bounds"),
        ({"model": broken(b=Unknown(0, 1, 2))}, "starts at 2"),
        ({"model": broken(rmse=Unknown(0, 1, 0))}, "another name"),
        ({"model": broken(b=(0, 1, 0))}, "torch_mlm.Unknown"),
        ({"model": broken(A=Unknown(0, 1, 0))}, "another name"),
        ({"model": broken(b=Unknown(0, "1", 0))}, "plain numbers"),
        ({"model": broken(b=Unknown(0, 1, 0, per="band"))}, "cannot have per='band'"),
        ({"model": MixingModel()}, "has no forward"),
        ({"model": type("Listed", (Quadratic,), {"unknowns": ["b"]})}, "must be a dict"),
        ({"model": "quadratic"}, "Choose linear, hapke"),
        ({"model": "fan", "linear": True}, "Choose one"),
        ({"model": "fan", "hapke": (30, 0)}, "Choose one"),
        ({"model": "ppnm", "negative_probability": True}, "holds at 0"),
        ({"model": "fan", "method": "bcd"}, "paper's solver"),
    ],
)
def test_a_bad_model_is_named_before_any_work(scene, settings, message):
    with pytest.raises(ValueError, match=message):
        unmix(scene.cube, 3, out="out", **settings)
    assert not list(Path().iterdir())


def test_a_subclasss_own_forward_is_not_ignored_in_silence(scene):
    class Doubled(MultilinearMixture):
        def forward(self):
            return 2 * super().forward()

    with pytest.warns(UserWarning, match="MixingModel"):
        GaussNewton(Doubled(scene.endmembers, scene.abundances), scene.cube)


def test_auto_works_blind_too(compiled):
    scene = make_scene(3, (1200,), bands=50, model="ppnm", snr=45)
    result = unmix(scene.cube, 3, model="auto", out="out")
    assert load("out").model == "ppnm" and score(result, scene)["sam"] < 0.3


def test_auto_takes_hapkes_model_for_a_powder_and_not_for_flat_ground(data):
    assert known(public_data.powders(), model="auto").model == "hapke"
    assert known(public_data.truth("hysu"), model="auto").model != "hapke"


def test_hapkes_noise_is_in_reflectance_and_its_posterior_holds_the_truth():
    scene = make_scene(3, (800,), bands=60, model="hapke", hapke=(50, 10))
    result = known(scene, hapke=(50, 10), uncertainty=True)
    assert np.median(result.noise) == pytest.approx(scene.noise, rel=0.05)
    draws = result.sample_posterior(scene.cube[:200], draws=320).abundances
    errors = (draws.mean(0) - scene.abundances[:200]) / draws.std(0)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.15)


def test_a_frozen_unknown_stays_at_its_start():
    scene = make_scene(3, (30,), bands=30, model="ppnm")
    mixture = MultilinearMixture(scene.endmembers, torch.full((30, 3), 1 / 3), model="ppnm")
    mixture.unknowns["b"].requires_grad_(False)
    optimizer = GaussNewton(mixture, scene.cube)
    while not optimizer.status():
        optimizer.step()
    assert not mixture.unknowns["b"].any()
    np.testing.assert_allclose(mixture.A.detach(), fcls(scene.cube, scene.endmembers), atol=1e-6)
