import copy
import io

import numpy as np
import pytest
import torch
import transcription
from support import assert_feasible

from torch_mlm import MultilinearMixture, ProjectedBCD, Status, fcls, unmix, vca

variants = pytest.mark.parametrize(("linear", "fixed"), [(False, False), (False, True), (True, False), (True, True)])


def started(scene, linear=False, fixed=False):
    E = vca(scene.cube, len(scene.endmembers)).clip(0, 1)
    model = MultilinearMixture(E, fcls(scene.cube, E))
    model.P.requires_grad_(not linear)
    model.E.requires_grad_(not fixed)
    return model


def blocks(model):
    return (
        model.E.detach().numpy().copy(),
        model.A.detach().numpy().reshape(-1, 3).copy(),
        model.P.detach().numpy().ravel().copy(),
    )


@variants
@pytest.mark.parametrize("fused", [True, False])
def test_sweeps_equal_the_papers(scene, linear, fixed, fused):
    model = started(scene, linear, fixed)
    optimizer, state = ProjectedBCD(model, scene.cube, fused=fused), blocks(model)
    for _ in range(5):
        *state, loss = transcription.sweep(scene.cube.reshape(-1, 40), *state, linear, fixed)
        assert optimizer.step().item() == pytest.approx(loss, rel=1e-9)
        for ours, theirs in zip(blocks(model), state, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


@variants
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_objective_never_rises_and_constraints_hold(scene, linear, fixed, dtype):
    model, before = started(scene, linear, fixed), np.inf
    optimizer = ProjectedBCD(model, scene.cube)
    model.to(dtype)
    for _ in range(60):
        loss = optimizer.step()
        assert loss.dtype == dtype and loss <= before * (1 + 10 * torch.finfo(dtype).eps)
        assert_feasible(model.E, model.A, model.P)
        before = loss


@pytest.mark.parametrize("memory", [None, "50kB"])
def test_unmix_runs_the_same_sweeps(scene, memory):
    model = started(scene)
    optimizer = ProjectedBCD(model, scene.cube)
    losses = [optimizer.step().item() for _ in range(7)]
    result = unmix(scene.cube, 3, method="bcd", max_steps=7, tol=0, memory=memory)
    assert [entry["objective"] for entry in result.history] == pytest.approx(losses, rel=1e-9)
    np.testing.assert_allclose(result.abundances, model.A.detach(), atol=1e-9)
    assert (result.status, result.steps) == (Status.MAX_STEPS, 7) and "max_steps" in result.message


def test_both_stopping_rules(scene):
    assert unmix(scene.cube, endmembers=scene.endmembers, method="bcd", tol=1e-9).status == Status.NOISE_FLOOR
    result = unmix(scene.cube, 3, method="bcd", linear=True)
    losses = np.array([entry["objective"] for entry in result.history])
    assert result.status == Status.CONVERGED and not result.probability.any()
    assert np.flatnonzero(-np.diff(losses) <= 1e-3 * losses[:-1]).tolist() == [result.steps - 2]


def test_state_dict_resumes_and_holds_no_pixels(scene):
    model = started(scene)
    optimizer, buffer = ProjectedBCD(model, scene.cube), io.BytesIO()
    optimizer.step()
    torch.save(optimizer.state_dict(), buffer)
    other = ProjectedBCD(copy.deepcopy(model), scene.cube)
    other.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    assert other.step() == optimizer.step() and other.steps == 2 and buffer.tell() < 5000


def test_a_closure_is_called_and_a_stale_graph_is_noticed(scene):
    model = started(scene)
    optimizer, stale = ProjectedBCD(model, scene.cube), model.A.square().sum()
    assert optimizer.step(lambda: model().sum()).requires_grad
    with pytest.raises(RuntimeError, match="inplace"):
        stale.backward()


def test_pixels_follow_the_models_device(scene):
    optimizer = ProjectedBCD(started(scene).to("meta"), scene.cube)
    assert optimizer.step().is_meta and optimizer.pixels.is_meta


@pytest.mark.parametrize("fused", [True, False])
def test_p_is_kept_where_it_has_no_effect(fused):
    model = MultilinearMixture(torch.rand(2, 5), torch.full((1, 2), 0.5), torch.tensor([0.3]))
    ProjectedBCD(model, torch.ones(1, 5), fused=fused).step()
    assert model.P.item() == pytest.approx(0.3)


def test_pixels_are_not_copied_or_changed(scene):
    before, optimizer = scene.cube.copy(), ProjectedBCD(started(scene), scene.cube)
    optimizer.step()
    assert np.shares_memory(optimizer.pixels.numpy(), scene.cube) and np.array_equal(scene.cube, before)


def test_an_axis_of_one_may_run_backwards(scene):
    row = scene.cube[:1]
    np.testing.assert_array_equal(fcls(row[::-1], scene.endmembers), fcls(row, scene.endmembers))


def test_a_penalty_acts_and_the_objective_never_rises(scene):
    def roughness(model):
        return model.A.diff(dim=1).abs().sum()

    left = []
    for weight in (0, 0.05, 1000):
        optimizer = ProjectedBCD(
            model := started(scene), scene.cube, penalty=lambda m, w=weight: w * m.A.diff(dim=1).square().sum()
        )
        assert np.diff([optimizer.step().item() for _ in range(25)]).max() <= 0
        assert_feasible(model.E, model.A, model.P)
        left.append(roughness(model).item())
    assert left[2] < 0.3 * left[0] and left[2] < left[1] < 0.95 * left[0]


def test_a_closure_that_leaves_gradients_is_warned_of_once(scene):
    optimizer = ProjectedBCD(model := started(scene), scene.cube)
    with pytest.warns(UserWarning, match="penalty=") as caught:
        for _ in range(3):
            optimizer.step(lambda: model.A.sum().backward())
    assert len(caught) == 1


@pytest.mark.parametrize("penalty", [None, lambda model: 0 * model.A.sum()])
@pytest.mark.parametrize("name", ["linear", "fan"])
def test_a_p_that_the_model_ignores_is_neither_moved_nor_used(scene, name, penalty):
    model = MultilinearMixture(scene.endmembers, scene.abundances, model=name).requires_grad_(True)
    model.P.data.fill_(0.5)
    optimizer = ProjectedBCD(model, scene.cube, penalty=penalty)
    for _ in range(3):
        error = (model().detach() - torch.tensor(scene.cube)).square().sum()
        assert optimizer.step().item() == pytest.approx(error.item())
    assert (model.P == 0.5).all()


@pytest.mark.parametrize("penalty", [None, lambda model: 0 * model.A.sum()])
def test_held_endmembers_stay(scene, penalty):
    model = started(scene)
    before = model.E.detach().clone()
    ProjectedBCD(model, scene.cube, held=1, penalty=penalty).step()
    assert (before != model.E).any(1).tolist() == [False, True, True]


def test_the_noise_floor_does_not_stop_a_penalised_fit(scene):
    for penalty, status in ((None, Status.NOISE_FLOOR), (lambda model: model.A.square().sum(), None)):
        optimizer = ProjectedBCD(started(scene), scene.cube, noise=1e3, penalty=penalty)
        optimizer.step()
        assert optimizer.status() == status


@pytest.mark.parametrize(
    ("penalty", "message"), [(lambda model: model.A, "one number"), (lambda model: model.A.sum() / 0, "is finite")]
)
def test_a_faulty_penalty_is_explained(scene, penalty, message):
    with pytest.raises(ValueError, match=message):
        ProjectedBCD(started(scene), scene.cube, penalty=penalty).step()
