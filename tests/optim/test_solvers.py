"""What all the optimizers share."""

import pytest
import torch

from torch_mlm import GaussNewton, MinibatchBCD, MultilinearMixture, ProjectedBCD, fcls


def mixture(scene, **settings):
    return MultilinearMixture(torch.tensor(0.9 * scene.endmembers).float(), scene.abundances[:2], **settings)


@pytest.mark.parametrize("back_end", ["fused", "torch"])
def test_autocast_changes_nothing(scene, monkeypatch, back_end):
    monkeypatch.setenv("TORCH_MLM_BACKEND", back_end)
    X = torch.tensor(scene.cube[:2]).float()

    def answers():
        models = [mixture(scene), mixture(scene), mixture(scene, model="ppnm")]
        losses = [
            GaussNewton(models[0], X).step(),
            ProjectedBCD(models[1], X).step(),
            ProjectedBCD(models[2], X).step(),
            MinibatchBCD(models[0].E.detach().clone()).step(X),
        ]
        return losses, [model.state_dict() for model in models], fcls(X, models[0].E)

    expected = answers()
    with torch.autocast("cpu"):
        torch.testing.assert_close(answers(), expected, rtol=0, atol=0)


@pytest.mark.parametrize("solver", [GaussNewton, ProjectedBCD])
def test_bad_input_is_explained(scene, solver):
    model, X = mixture(scene), scene.cube[:2]
    with pytest.raises(TypeError, match="MultilinearMixture itself"):
        solver(model.parameters(), X)
    with pytest.raises(ValueError, match=r"pixels of shape \(2, 31, 40\)"):
        solver(model, X[:1])
    with pytest.raises(ValueError, match="NaN"):
        solver(model, X * torch.nan)
    with pytest.raises(ValueError, match="tol is -1"):
        solver(model, X, tol=-1)
    with pytest.warns(UserWarning, match="not reflectance"):
        solver(model, 10_000 * X)


def test_with_a_tol_of_zero_a_solver_never_stops(scene):
    endless, usual = (GaussNewton(mixture(scene), scene.cube[:2], tol=tol) for tol in (0, 1e-2))
    for _ in range(20):
        endless.step()
        usual.step()
    assert endless.status() is None and usual.status()


def test_gauss_newton_says_what_it_cannot_hold(scene):
    model = mixture(scene, P=scene.probability[:2])
    model.P.requires_grad_(False)
    with pytest.raises(ValueError, match="hold P only at 0"):
        GaussNewton(model, scene.cube[:2]).step()
    model.A.requires_grad_(False)
    with pytest.raises(ValueError, match="A is frozen"):
        GaussNewton(model, scene.cube[:2]).step()


def test_gauss_newton_frees_p_below_zero_on_request(scene):
    for negative in (False, True):
        model = mixture(scene)
        GaussNewton(model, 1.3 * scene.cube[:2], negative_probability=negative).step()
        assert bool(model.P.min() < 0) == negative
