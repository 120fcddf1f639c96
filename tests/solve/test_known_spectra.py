import numpy as np
import public_data
import pytest
import scipy_reference
import torch
from support import assert_feasible, assert_same, logged

from torch_mlm import GaussNewton, MultilinearMixture, Status, make_scene, mix, score, unmix


@pytest.mark.parametrize(("m", "bands"), [(2, 6), (4, 12), (4, 224), (12, 100), (30, 224)])
@pytest.mark.parametrize("oddity", [None, "near duplicate", "shade", "negative"])
def test_every_pixel_reaches_scipys_optimum(m, bands, oddity, each_back_end):
    scene = make_scene(m, (6,), bands=bands, snr=30, per_pixel=4, seed=m)
    E, X, negative = scene.endmembers.copy(), scene.cube, oddity == "negative"
    E[-1] = {"near duplicate": E[0] * 0.9999, "shade": 0}.get(oddity, E[-1])
    X = mix(E, scene.abundances, scene.probability - 0.8).numpy() + 0.1 * X if negative else X
    result = unmix(X, endmembers=E, model="multilinear", negative_probability=negative)
    theirs = np.array([scipy_reference.solve(x, E, (-100 * negative, 1 - 1e-9))[1] for x in X])
    assert (result.rmse**2 * bands <= theirs * (1 + 1e-6)).all()
    assert_feasible(E, result.abundances, result.probability.clip(min=0) if negative else result.probability)
    assert (result.probability.min() < 0) == negative


def test_illumination_keeps_shadow_out_of_p():
    scene, rng = make_scene(4, (800,), max_probability=0, snr=None), np.random.default_rng(0)
    light = rng.uniform(0.4, 1, 800)
    X = scene.cube * light[:, None]
    X += rng.normal(0, 0.01 * np.sqrt((X**2).mean()), X.shape)
    plain, lit = (
        unmix(X, endmembers=scene.endmembers, model="multilinear", illumination=flag) for flag in (False, True)
    )
    assert lit.probability.mean() < plain.probability.mean() / 4
    assert np.abs(lit.illumination - light).mean() < 0.02


def test_hapke_unmixes_the_relab_powders(data):
    powders = public_data.powders()
    result = unmix(powders.cube, endmembers=powders.endmembers, hapke=(30, 0))
    assert len(powders.cube) == 9 and np.sqrt(np.mean((result.abundances - powders.abundances) ** 2)) <= 0.02
    np.testing.assert_allclose(result.rmse, np.sqrt(((result.reconstruct() - powders.cube) ** 2).mean(1)), rtol=1e-6)


def test_blind_hapke_reports_reflectance():
    scene = make_scene(3, (2000,), bands=60, model="hapke", snr=54)
    found = score(unmix(scene.cube, 3, hapke=(30, 0)), scene)
    assert found["sam"] < 0.5 and found["nmse_endmembers"] < -35


def test_the_history_starts_where_the_maps_do():
    scene = make_scene(4, (100,))
    result = unmix(scene.cube, endmembers=scene.endmembers, max_steps=2)
    assert result.history[-1]["objective"] == pytest.approx(224 * np.square(result.rmse).sum(), rel=1e-6)


@pytest.mark.parametrize("settings", [{}, {"memory": "2MB", "out": "out"}])
def test_the_status_comes_from_every_mapped_pixel(settings):
    scene = make_scene(4, (100, 100), bands=60, snr=20)
    best = unmix(scene.cube, endmembers=scene.endmembers)
    cut = unmix(scene.cube, endmembers=scene.endmembers, max_steps=7, **settings)
    off = int((np.abs(cut.abundances - best.abundances).max(-1) > 1e-2).sum())
    assert (best.status, cut.status, cut.steps) == (Status.CONVERGED, Status.MAX_STEPS, 7)
    assert 0 < off <= int(cut.message.split(" while ")[1].split()[0].replace(",", ""))
    assert cut.history[-1]["objective"] == pytest.approx(60 * np.square(cut.rmse).sum(), rel=1e-6)
    assert [entry["objective"] for entry in cut.history] == pytest.approx([e["objective"] for e in best.history[:7]])


@pytest.mark.parametrize("settings", [{"illumination": True}, {"model": "fan"}, {"smoothness": "auto"}])
def test_what_is_logged_is_what_is_solved(settings):
    scene = make_scene(3, (20, 20), bands=40, layout="smooth", illumination=True, max_probability=0.5)
    result = unmix(scene.cube, endmembers=scene.endmembers, reference=scene, log_dir="runs", **settings)
    events = logged("runs")
    assert events.Scalars("nmse_abundances")[-1].value == pytest.approx(
        score(result, scene)["nmse_abundances"], abs=1e-3
    )
    assert [e.value for e in events.Scalars("objective")] == pytest.approx([e["objective"] for e in result.history])


def test_gauss_newton_resumes_exactly(scene):
    def fresh():
        return GaussNewton(
            MultilinearMixture(scene.endmembers.astype("f4"), torch.full((24, 31, 3), 1 / 3)), scene.cube
        )

    first, second = fresh(), fresh()
    for _ in range(3):
        first.step()
    second.model.load_state_dict(first.model.state_dict())
    second.load_state_dict(first.state_dict())
    assert torch.equal(*(solver.state[solver.model.E]["loss"] for solver in (first, second)))
    while not first.status():
        assert not second.status() and first.step() == second.step()
    assert second.status()


@pytest.mark.parametrize(
    "settings", [{}, {"linear": True}, {"illumination": True}, {"model": "ppnm"}, {"uncertainty": True}]
)
def test_unmix_gives_the_same_maps_in_plain_torch(scene, settings, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "fused")
    fused = unmix(scene.cube, endmembers=scene.endmembers, **settings)
    monkeypatch.setenv("TORCH_MLM_BACKEND", "torch")
    monkeypatch.setattr("torch_mlm._solvers.kernels.solver.solve_in_kernels", None)
    plain = unmix(scene.cube, endmembers=scene.endmembers, **settings)
    assert_same(plain, fused, 2e-4)
    assert plain.status == Status.CONVERGED
