import pytest
import torch
from public_data import synthetic
from torch.utils.data import DataLoader

from torch_mlm import MinibatchBCD, MultilinearMixture, ProjectedBCD, fcls, vca

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture
def X(scene):
    return torch.tensor(scene.cube[:4]).flatten(0, 1)


@pytest.fixture
def stepped(scene):
    """The endmembers after one step on a batch."""

    def step(batch, **options):
        optimizer = MinibatchBCD(torch.tensor(0.9 * scene.endmembers), **options)
        optimizer.step(batch)
        return optimizer.endmembers

    return step


def test_mini_batches_reach_the_full_batch_objective(data):
    X = torch.tensor(synthetic(seed=5).cube).flatten(0, 1)
    E = vca(X, 4).clip(0, 1)
    full = ProjectedBCD(MultilinearMixture(E, fcls(X, E)), X)
    while not full.status():
        best = full.step().item()
    optimizer = MinibatchBCD(E.clone())
    for _ in range(10):
        for batch in DataLoader(X, 256, shuffle=True):
            optimizer.step(batch)
    assert optimizer.step(X) < 1.05 * best


@pytest.mark.parametrize("scale", [100, 10_000])
def test_pixels_that_are_not_reflectance_are_refused(X, stepped, scale):
    with pytest.raises(ValueError, match="not reflectance"):
        stepped(scale * X)


def test_a_glint_is_still_reflectance(X, stepped):
    X[0] *= 5
    assert stepped(X).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
def test_a_mask_equals_leaving_pixels_out(X, stepped, dtype):
    mask = torch.arange(len(X)) % 3 > 0
    holed = X.where(mask.unsqueeze(1), torch.nan)
    assert torch.equal(stepped([holed, mask.to(dtype)]), stepped(X[mask]))
    with pytest.raises(ValueError, match="NaN"):
        stepped(holed)


def test_labels_do_not_pass_for_a_mask(X, stepped):
    classes = torch.arange(len(X)) % 3
    for labels in (classes, torch.rand(len(X), 3)):
        with pytest.raises(ValueError, match="If these are labels"):
            stepped([X, labels])
    for labels in (classes % 2, classes / 2):
        with pytest.warns(UserWarning, match="If these are labels"):
            stepped([X, labels])


def test_held_endmembers_stay(scene, X, stepped):
    assert (stepped(X, held=2).numpy() != 0.9 * scene.endmembers).any(1).tolist() == [False, False, True]
