"""What a run tells its user: the verdict, how it ended, its notes and its warnings."""

import re

import numpy as np
import pytest
import torch

from torch_mlm import GaussNewton, MixingModel, MultilinearMixture, Status, Unmixer, calibrate, make_scene, unmix
from torch_mlm._cli import main
from torch_mlm._run.devices import own_gpu

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def said(texts, words):
    return any(words in text for text in texts)


@pytest.fixture
def flat():
    return make_scene(3, (20, 20), bands=40, model="linear", snr=60)


def with_misfit(scene, share):
    """Each pixel gets a ripple that no mixture can follow, as large as that share of its brightness."""
    ripple = (-1.0) ** np.arange(scene.cube.shape[-1])
    return scene.cube + share * np.sqrt(np.mean(scene.cube**2, -1, keepdims=True)) * ripple


@pytest.mark.parametrize(
    ("share", "quality"),
    [
        (0, "as close as the noise allows"),
        (0.01, "good"),
        (0.04, "good"),
        (0.06, "fair"),
        (0.18, "fair"),
        (0.24, "poor"),
    ],
)
def test_the_verdict_grades_the_misfit(flat, share, quality):
    result = unmix(with_misfit(flat, share), endmembers=flat.endmembers, linear=True)
    assert result.verdict.startswith(f"The fit is {quality}: its RMSE is {np.sqrt(np.mean(result.rmse**2)):.2g},")
    assert said(result.warnings, "The fit is") == (quality == "poor")


@pytest.mark.parametrize(("rows", "warned"), [(0, False), (2, True), (9, True)])
def test_a_part_that_is_unexplained_is_poor_in_places(flat, rows, warned):
    flat.cube[:rows] = with_misfit(flat, 0.3)[:rows]
    result = unmix(flat.cube, endmembers=flat.endmembers, linear=True)
    assert result.unexplained.sum() == result.unexplained[:rows].sum() == 20 * rows
    assert said(result.warnings, "The fit is poor in places.") == warned


def test_odd_values_are_counted(flat):
    flat.cube[0, :3] = np.nan
    flat.cube[1, :2, 5] = 40
    flat.cube[2, 0, :4] = -0.01
    flat.cube[2, 1, 0] = 1.1
    result = unmix(flat.cube, endmembers=flat.endmembers, scale=1)
    assert said(result.notes, "5 of 400 pixels are masked") and np.isnan(result.rmse).sum() == 5
    assert said(result.warnings, "2 pixels were masked for reflectance below")
    assert said(result.notes, "4 values are below 0 and 1 above 1")


def test_a_clean_run_tells_only_of_its_physics(solved):
    (note,) = solved.notes
    assert "the multilinear model" in note
    assert not solved.warnings and solved.message.startswith(f"Converged in {solved.steps} step")


@pytest.mark.parametrize(("absent", "note"), [(1, "over 10% of endmember 4,"), (4, "4 of the 7 spectra are all but")])
def test_spectra_that_the_scene_lacks_are_noted_and_not_warned_of(flat, absent, note):
    others = make_scene(4, (1,), bands=40, seed=5).endmembers[:absent]
    result = unmix(flat.cube, endmembers=np.r_[flat.endmembers, others], linear=True)
    assert said(result.notes, note) and not result.warnings


@pytest.mark.parametrize(("cube", "spectra", "words"), [(0.3, 1, "far brighter"), (1, 0.2, "far darker"), (1, 1, "")])
def test_a_library_on_another_scale_is_warned_of(flat, cube, spectra, words):
    result = unmix(cube * flat.cube, endmembers=spectra * flat.endmembers)
    about_scale = [text for text in result.warnings if "Check the library's scale" in text]
    assert len(about_scale) == bool(words) and all(words in text for text in about_scale)


def test_bands_that_the_spectra_lack_are_named(flat):
    flat.endmembers[:, 10:13] = np.nan
    result = unmix(flat.cube, endmembers=flat.endmembers)
    assert said(result.notes, "do not cover 3 bands, which were dropped: 11-13.")


@pytest.mark.parametrize(
    ("settings", "status", "message"),
    [
        (
            {"max_steps": 1, "model": "fan"},
            Status.MAX_STEPS,
            r"Stopped at max_steps=1 while \d+ of 744 pixels were still improving",
        ),
        ({"max_steps": 30, "tol": 0}, Status.MAX_STEPS, "Ran all max_steps=30 steps, as tol=0 asks"),
        ({"method": "bcd", "max_steps": 2}, Status.MAX_STEPS, "Stopped at max_steps=2 while still improving"),
    ],
)
def test_the_message_names_the_rule_that_ended_the_run(scene, settings, status, message):
    result = unmix(scene.cube, endmembers=scene.endmembers, **settings)
    assert result.status is status and result.steps == settings["max_steps"]
    assert re.match(message, result.message)


def test_the_model_that_was_chosen_is_named(flat):
    result = unmix(flat.cube, endmembers=flat.endmembers, model="auto")
    assert result.model == "linear" and said(result.notes, "side by side (the linear model)")


def test_an_unmixer_says_when_it_keeps_only_its_spectra(scene):
    unmixer = Unmixer(endmembers=scene.endmembers).fit(scene.cube)
    assert "fitted before" in unmixer.unmix(scene.cube).reason
    assert said(unmixer.unmix(scene.cube, bands="1-30").notes, "bands 31-40, which this run does not, so only its")


def test_taking_a_calibrated_results_spectra_is_warned_of(scene):
    calibration = calibrate(endmembers=scene.endmembers, densities=[1, 2, 3])
    first = unmix(scene.cube[:2], calibration=calibration)
    second = unmix(scene.cube[:2], endmembers=first, hapke=calibration.hapke)
    assert said(second.warnings, "but not its calibration")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"calibration": "c.json", "model": "hapke"}, "A calibration brings its own .* takes no model"),
        ({"max_per_pixel": 2, "smoothness": 0.1}, "max_per_pixel treats each pixel alone"),
        ({"method": "bcd", "uncertainty": True}, "The paper's solver has no uncertainty"),
        ({"method": "cover", "max_steps": 3}, "The method cover has no max_steps"),
    ],
)
def test_settings_that_clash_are_refused(scene, settings, message):
    with pytest.raises(ValueError, match=message):
        unmix(scene.cube, **settings)


def test_autocast_does_not_change_a_run_in_plain_torch(scene, monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "torch")
    cube = torch.tensor(scene.cube[:3]).float()
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = unmix(cube, endmembers=scene.endmembers)
    assert torch.equal(under_autocast.abundances, unmix(cube, endmembers=scene.endmembers).abundances)


@pytest.mark.parametrize(
    ("asked", "rank", "taken"),
    [("cuda", 1, "cuda:1"), ("cuda", 5, "cuda:1"), ("cuda:0", 3, "cuda:0"), ("cpu", 1, "cpu")],
)
def test_ranks_take_the_gpus_in_turn(monkeypatch, asked, rank, taken):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", str(rank))
    assert own_gpu(torch.device(asked)) == torch.device(taken)


def test_a_learned_twin_of_a_known_spectrum_is_warned_of(flat):
    start = 0.9 * flat.endmembers[:1]
    result = unmix(flat.cube, 4, endmembers=flat.endmembers, init=start, method="bcd", max_steps=0)
    assert said(result.warnings, "Endmembers 1 and 4 are nearly the same")


def test_a_count_is_called_an_estimate_only_where_materials_vary(flat):
    varied = flat.cube * (1 + 0.03 * np.cumsum(np.random.default_rng(0).normal(size=flat.cube.shape), -1))
    assert said(unmix(varied.clip(0, 1)).warnings, "not sharply defined")
    assert not said(unmix(flat.cube).warnings, "not sharply defined")


def test_an_optimizer_says_what_it_ignores(flat):
    class Own(MultilinearMixture):
        def forward(self):
            return 2 * super().forward()

    with pytest.warns(UserWarning, match="does not call Own's own forward"):
        optimizer = GaussNewton(Own(flat.endmembers, flat.abundances), flat.cube)
    with pytest.warns(UserWarning, match="closure left gradients"):
        optimizer.step(lambda: optimizer.model().sum().backward())


def test_a_manifest_with_a_users_namesake_of_our_model_is_refused(flat, capsys):
    class Linear(MixingModel):
        def forward(self, E, A):
            return 0.9 * A @ E

    np.save("cube.npy", flat.cube)
    unmix("cube.npy", endmembers=flat.endmembers, model=Linear(), out="first")
    assert main(["unmix", "--config", "first/manifest.json", "--out", "again"]) == 1
    assert "your own" in capsys.readouterr().err
