import pytest
import torch
from processes import fit_with_ddp, launch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from support import logged

from torch_mlm import GaussNewton, MaterialSearch, MultilinearMixture, ProjectedBCD, fcls, score
from torch_mlm.lightning import LogScores, StopWhenConverged, UnmixingModule


def start(scene):
    return 0.9 * scene.endmembers, fcls(scene.cube, scene.endmembers)


def swept(scene, steps):
    optimizer = ProjectedBCD(MultilinearMixture(*start(scene)), scene.cube)
    for _ in range(steps):
        optimizer.step()
    return optimizer.model.state_dict()


@pytest.mark.parametrize("optimizer", [ProjectedBCD, GaussNewton, MaterialSearch])
def test_a_users_trainer_fits_and_logs_every_solver(scene, optimizer):
    module = UnmixingModule(MultilinearMixture(*start(scene)), scene.cube, optimizer, tol=0.02)
    callbacks = [LogScores(scene), StopWhenConverged()]
    Trainer(max_epochs=200, logger=TensorBoardLogger("runs"), callbacks=callbacks, enable_checkpointing=False).fit(
        module
    )
    events = logged("runs").Scalars("nmse_abundances")
    assert module.solver.status() and len(events) == module.solver.steps < 200
    assert events[-1].value == pytest.approx(score(module.model, scene)["nmse_abundances"])


def test_a_checkpoint_continues_the_same_sweeps(scene):
    for steps, checkpoint in ((2, None), (5, "last.ckpt")):
        module, trainer = (
            UnmixingModule(MultilinearMixture(*start(scene)), scene.cube),
            Trainer(max_epochs=steps, barebones=True),
        )
        trainer.fit(module, ckpt_path=checkpoint)
        trainer.save_checkpoint("last.ckpt")
    torch.testing.assert_close(module.model.state_dict(), swept(scene, 5), rtol=0, atol=0)
    assert module.solver.steps == 5 and "state_dict" in torch.load("last.ckpt", weights_only=True)


@pytest.mark.parametrize("own", [False, True])
def test_ddp_shares_e_and_leaves_a_and_p_to_their_rank(scene, own):
    (E, A), shares = start(scene), (slice(7), slice(7, None)) if own else (slice(None),) * 2
    for steps, checkpoint in ((2, None), (4, "last.ckpt")):
        codes, errors = launch(
            fit_with_ddp, *[(E, A[rows], scene.cube[rows], own, steps, checkpoint) for rows in shares]
        )
        assert codes == [0, 0], errors
    expected = swept(scene, 4)
    for rank, rows in enumerate(shares):
        mine = {"E": expected["E"], "A": expected["A"][rows], "P": expected["P"][rows]}
        torch.testing.assert_close(dict(torch.load(f"model{rank}.pt")), mine)


def test_adam_leaves_out_a_p_that_the_model_ignores(scene):
    model = MultilinearMixture(*start(scene), model="linear").requires_grad_(True)
    Trainer(max_epochs=2, barebones=True).fit(UnmixingModule(model, scene.cube, torch.optim.Adam))
    assert not model.P.any() and (model.E.detach().numpy() != start(scene)[0]).any()
