"""Adapting, on tensors alone."""

import pytest
import torch

from torch_mlm import MixingModel, make_scene, mix
from torch_mlm._methods.adapt import MOST_GROUPS, Adaptation, adapt_spectra, albedo, group_spectra, promises_better_fit
from torch_mlm._models import MULTILINEAR, make_model
from torch_mlm._solvers.misfit import Misfit
from torch_mlm._solvers.pixels import solve_pixels
from torch_mlm._solvers.problem import Problem


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def measured_scene(scattering, gain, snr=50, **settings):
    """Pixels mixed from albedos, the albedos, and the reflectances that a spectrometer would give for them."""
    scene = make_scene(3, (300,), bands=60, snr=snr, max_probability=0.8, seed=4, **settings)
    albedos = torch.tensor(scene.endmembers)
    reflectances = mix(albedos / gain.unsqueeze(1), torch.eye(3).double(), scattering)
    return torch.tensor(scene.cube), albedos, reflectances


def error_left(X, found, albedos, model=MULTILINEAR):
    """The share of the abundances' error that adapting leaves, against the abundances that the true albedos give."""
    best, before, after = (solve_pixels(Problem(model, X, E)).z[:, :3] for E in (albedos, found.given, found.spectra))
    return (after - best).norm() / (before - best).norm()


def test_an_albedo_bounces_back_into_its_reflectance():
    reflectance, p = torch.rand(3, 9).double(), tensor(0.0, 0.5, 0.95)
    albedos = albedo(reflectance, p, torch.ones_like(p))
    torch.testing.assert_close(mix(albedos, torch.eye(3).double(), p), reflectance)


def test_the_gradient_needs_no_derivative_of_the_pixels_optimum():
    X, _, E = measured_scene(tensor(0.5, 0.0, 0.2), tensor(1.0, 1.5, 1.0))
    misfit, direction = Misfit(X, MULTILINEAR), torch.rand_like(E) * E
    (gradient,) = torch.autograd.grad(misfit(E.requires_grad_()), E)
    difference = (misfit(E + 1e-5 * direction) - misfit(E - 1e-5 * direction)) / 2e-5
    assert (gradient * direction).sum().item() == pytest.approx(difference.item(), rel=1e-3)


@pytest.mark.parametrize(
    ("scattering", "gain"),
    [((0.7, 0.0, 0.0), (1.0, 1.0, 1.0)), ((0.0, 0.0, 0.0), (1.0, 1.8, 1.0)), ((0.85, 0.85, 0.85), (1.0, 1.0, 1.0))],
    ids=["a canopy from the image", "a leaf", "a powder"],
)
def test_it_finds_the_albedos_that_mixed_the_scene(scattering, gain):
    X, albedos, E = measured_scene(tensor(*scattering), tensor(*gain))
    found = adapt_spectra(X, E, MULTILINEAR)
    assert found.is_kept and promises_better_fit(X, E, MULTILINEAR)
    # The price pulls a weakly determined p towards the others'.
    torch.testing.assert_close(found.scattering, tensor(*scattering), rtol=0, atol=0.15)
    torch.testing.assert_close(found.gain, tensor(*gain), rtol=0.1, atol=0)
    assert error_left(X, found, albedos) < 0.1


def test_noise_does_not_hide_what_the_pixels_together_show():
    X, albedos, E = measured_scene(tensor(0.7, 0.0, 0.0), tensor(1.0, 1.0, 1.0), snr=30)
    assert error_left(X, adapt_spectra(X, E, MULTILINEAR), albedos) < 0.35


@pytest.mark.parametrize("snr", [None, 40, 20])
def test_spectra_that_are_albedos_already_stay_exactly_as_they_are(snr):
    X, albedos, _ = measured_scene(tensor(0.0, 0.0, 0.0), tensor(1.0, 1.0, 1.0), snr=snr)
    found = adapt_spectra(X, albedos, MULTILINEAR)
    assert not found.is_kept and not promises_better_fit(X, albedos, MULTILINEAR)
    assert torch.equal(found.spectra, albedos) and not found.scattering.any() and (found.gain == 1).all()


def test_a_users_model_is_adapted_to_as_well():
    class Flat(MixingModel):
        def forward(self, E, A):
            return A @ E

    X, albedos, E = measured_scene(tensor(0.0, 0.0, 0.0), tensor(1.0, 1.8, 1.0), model=Flat())
    model = make_model(Flat())
    found = adapt_spectra(X, E, model)
    assert found.gain[1] == pytest.approx(1.8, abs=0.1) and error_left(X, found, albedos, model) < 0.1


def test_the_watcher_sees_the_objective_fall_and_the_spectra_arrive():
    X, _, E = measured_scene(tensor(0.5, 0.2, 0.0), tensor(1.0, 1.0, 1.4))
    steps = []
    found = adapt_spectra(X, E, MULTILINEAR, watcher=lambda spectra, objective: steps.append((spectra, objective)))
    objectives = tensor(*(objective for _, objective in steps))
    assert (objectives.diff() <= 0).all() and objectives[-1] < objectives[0] - 0.1
    assert torch.equal(steps[-1][0], found.spectra)


def test_a_black_spectrum_and_a_single_pixel_do_no_harm():
    X, _, E = measured_scene(tensor(0.7, 0.0, 0.0), tensor(1.0, 1.0, 1.0))
    with_shade = torch.cat([E, torch.zeros_like(E[:1])])
    for pixels in (X, X[:1], 0 * X[:5]):
        found = adapt_spectra(pixels, with_shade, MULTILINEAR)
        assert found.spectra.isfinite().all() and not found.spectra[-1].any()
        assert found.evidence("abcd")[-1]["brightening"] == 1


def test_groups_are_classes_or_distinct_rows_or_clusters_of_shapes():
    E = torch.rand(3, 30).double()
    assert group_spectra(E, ["tree", "soil", "tree"]).tolist() == [0, 1, 0]
    first, second, third, again = group_spectra(E[[0, 1, 2, 0]], None).tolist()
    assert first == again and {first, second, third} == {0, 1, 2}
    library = (torch.linspace(0.5, 1, MOST_GROUPS).view(-1, 1, 1) * E).flatten(0, 1)
    groups = group_spectra(library, None).view(MOST_GROUPS, 3)
    assert (groups == groups[0]).all() and set(groups[0].tolist()) == {0, 1, 2}


def test_the_note_tells_of_each_change_once_and_of_nothing_else():
    E = torch.ones(4, 2)
    adapted = E * tensor(2.0, 2.0, 1.3, 1.01).unsqueeze(1)
    change = Adaptation(adapted, E, tensor(0.0, 0.0, 0.6, 0.01), tensor(2.0, 2.0, 1.0, 1.0), True, 0.1, 0.04)
    note = change.note(["leaf", "leaf", "soil", "road"])
    assert "from 10.0% to 4.0%" in note and note.endswith("as bright as given: leaf 2.00, soil 1.30.")
    assert "left the spectra as they were" in change._replace(is_kept=False).note("abcd")
