import copy
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from support import WAVELENGTHS, assert_same, logged
from torch import nn

import torch_mlm
from torch_mlm import Unmixer, calibrate, load, make_scene, score, unmix, unmix_many
from torch_mlm._cli import main


class Haze(torch_mlm.MixingModel):
    unknowns = {"h": torch_mlm.Unknown(low=0.0, high=1.0, start=0.0)}

    def __init__(self, level=0.1):
        self.level = nn.Parameter(torch.tensor(level, dtype=torch.float64))

    def forward(self, E, A, h):
        return A @ E + self.level * h.unsqueeze(-1)


def settings_of(name, scene):
    E = scene.endmembers
    if name == "calibrated":
        return {"calibration": calibrate(None, None, E, densities=[1, 2, 3])}
    return {
        "known": {"endmembers": E, "model": "hapke", "bands": "3-40"},
        "selected": {"endmembers": np.concatenate([E, E[:2, ::-1]]), "select": 3, "max_per_pixel": 2},
        "smooth": {"endmembers": E, "smoothness": "auto", "weight_bands": True},
        "blind": {"n_endmembers": 3, "uncertainty": True},
        "bcd": {"n_endmembers": 3, "method": "bcd", "max_steps": 7},
        "bcd, known": {"endmembers": E, "method": "bcd", "max_steps": 4, "linear": True},
        "cover": {"endmembers": E, "classes": ["a", "a", "b"], "method": "cover"},
    }[name]


@pytest.fixture
def known(scene):
    return Unmixer(endmembers=scene.endmembers).fit(scene.cube)


@pytest.mark.parametrize("name", ["known", "selected", "smooth", "blind", "bcd", "bcd, known", "cover", "calibrated"])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_every_method_gives_its_abundances_again(scene, name, monkeypatch):
    monkeypatch.setattr("torch_mlm._solvers.cover_network.MIXTURES", 2000)
    settings = settings_of(name, scene)
    result = unmix(scene.cube, **settings)
    result.unmixer.save("saved.npz")
    assert_same(unmix(scene.cube, unmixer="saved.npz"), result, 1e-12)

    reading = {"bands": settings.pop("bands")} if "bands" in settings else {}
    unmixer = Unmixer(**settings).fit(scene.cube, **reading)
    np.testing.assert_allclose(unmixer.transform(scene.cube), result.abundances, rtol=0, atol=1e-12)
    if name != "smooth":
        pixels = torch.tensor(scene.cube[3], requires_grad=True)
        maps = unmixer(pixels)
        for map_name in maps:
            np.testing.assert_allclose(maps[map_name].detach(), getattr(result, map_name)[3], atol=1e-6)
        maps["abundances"][:, 0].sum().backward()
        assert pixels.grad.isfinite().all() and pixels.grad.abs().max() > 0


def test_what_is_learned_on_one_scene_is_right_on_the_next():
    scene = make_scene(3, (60, 40), bands=40, model="hapke")
    unmixer = Unmixer(3, model="hapke").fit([scene.cube[:15], scene.cube[15:30]])
    result = unmixer.unmix(scene.cube)
    assert result.model == "hapke" and score(result, scene)["nmse_abundances"] < -25


def test_the_command_applies_a_results_folder_and_its_manifest_repeats_that(scene):
    np.save("cube.npy", scene.cube)
    first = unmix("cube.npy", 3, model="ppnm", uncertainty=True, confidence=0.8, out="first")
    assert main(["unmix", "cube.npy", "--unmixer", "first", "--out", "second"]) == 0
    assert_same(load("second"), first)
    load("first").unmixer.unmix("cube.npy", out="third")
    assert load("third").record["settings"]["confidence"] == 0.8
    assert main(["unmix", "--config", "third/manifest.json", "--out", "fourth"]) == 0
    assert_same(load("fourth"), first)


def test_several_cubes_share_one_unmixer(scene, known, solved):
    top, bottom = unmix_many([scene.cube[:9], scene.cube[9:]], unmixer=known, out="out")
    np.testing.assert_allclose(np.concatenate([top.abundances, bottom.abundances]), solved.abundances, atol=1e-9)
    assert torch.equal(Unmixer.load("out").endmembers, known.endmembers)


def test_the_verdict_speaks_of_the_new_scene(scene, known):
    noisy = scene.cube + np.random.default_rng(0).normal(0, 0.03, scene.cube.shape)
    assert known.unmix(noisy).verdict == unmix(noisy, endmembers=scene.endmembers).verdict


def test_intervals_can_be_asked_of_an_unmixer_that_has_none(scene, known):
    assert_same(
        unmix(scene.cube, unmixer=known, uncertainty=True),
        unmix(scene.cube, endmembers=scene.endmembers, uncertainty=True),
    )


def test_another_sensor_gets_resampled_spectra_and_the_same_model():
    scene = make_scene(3, (300,), bands=200, model="hapke", snr=None)
    fine = np.linspace(400, 2400, 200)
    unmixer = Unmixer(endmembers=scene.endmembers, hapke=(30, 0)).fit(scene.cube, wavelengths=fine)
    coarse = scene.cube.reshape(300, 100, 2).mean(-1)
    result = unmixer.unmix(coarse, wavelengths=fine.reshape(100, 2).mean(-1))
    assert result.model == "hapke" and abs(result.abundances - scene.abundances).max() < 0.01
    assert any("resampled" in note for note in result.notes)
    with pytest.raises(ValueError, match="this cube lists no wavelengths"):
        unmixer.transform(coarse)
    with pytest.raises(ValueError, match="fitted on 200 bands"):
        unmixer(coarse)


def test_broad_bands_are_paired_and_never_interpolated(scene):
    few = scene.cube[..., ::5]
    unmixer = Unmixer(endmembers=scene.endmembers[:, ::5]).fit(few, wavelengths=WAVELENGTHS[::5])
    shifted = WAVELENGTHS[::5] + [3, 3, 3, 3, 3, 3, 3, 90]
    result = unmixer.unmix(few, wavelengths=shifted)
    assert result.bands_used.tolist() == [True] * 7 + [False]
    np.testing.assert_array_equal(result.endmembers[:, :7], scene.endmembers[:, :35:5])
    with pytest.raises(ValueError, match="only 8 bands"):
        unmixer.unmix(scene.cube, wavelengths=WAVELENGTHS)


def test_a_cover_network_refuses_other_bands(scene, monkeypatch):
    monkeypatch.setattr("torch_mlm._solvers.cover_network.MIXTURES", 2000)
    unmixer = Unmixer(**settings_of("cover", scene)).fit(scene.cube)
    with pytest.raises(ValueError, match="bands 31-40.*cover network"):
        unmixer.transform(scene.cube, bands="1-30")


def test_gradients_reach_the_pixels_and_unfrozen_spectra(scene, known):
    pixels = torch.tensor(scene.cube[0, :2], requires_grad=True)
    for name in ("abundances", "rmse"):
        assert torch.autograd.gradcheck(lambda X, name=name: known(X)[name], pixels, atol=1e-3, fast_mode=True)
    known.requires_grad_(True)
    known(pixels.detach())["rmse"].sum().backward()
    assert known.endmembers.grad.abs().max() > 0


def test_it_follows_to_and_passes_nan_and_empty_batches_through(scene, known, solved):
    pixels = torch.tensor(scene.cube[:2]).float()
    pixels[0, 0, 7] = torch.nan
    with torch.autocast("cpu", torch.bfloat16):
        maps = known.to(torch.float32)(pixels)
    assert known.endmembers.dtype == maps["abundances"].dtype == torch.float32
    assert maps["abundances"].isnan().any(-1).nonzero().tolist() == [[0, 0]]
    np.testing.assert_allclose(maps["abundances"][1], solved.abundances[1], atol=1e-4)
    assert known(pixels[:0])["abundances"].shape == (0, 31, 3)
    assert known.to("meta").endmembers.is_meta


def test_a_networks_checkpoint_loads_whether_or_not_its_unmixer_was_fitted(scene, known):
    pixels = torch.tensor(scene.cube[0])
    torch.save(nn.Sequential(known).state_dict(), "net.pt")
    other = Unmixer(endmembers=scene.endmembers / 2).fit(scene.cube / 2).requires_grad_(True)
    held_by_an_optimizer = other.endmembers
    for unmixer in (Unmixer(), other):
        nn.Sequential(unmixer).load_state_dict(torch.load("net.pt", weights_only=True))
        torch.testing.assert_close(unmixer(pixels), known(pixels))
    assert other.endmembers is held_by_an_optimizer and other.endmembers.requires_grad
    torch.testing.assert_close(copy.deepcopy(known)(pixels), known(pixels))


def test_a_users_model_is_asked_for_and_gets_its_parameters_back(scene):
    cube = scene.abundances @ scene.endmembers + 0.2
    result = unmix(cube[:4], endmembers=scene.endmembers, model=Haze(0.4), out="out")
    with pytest.raises(ValueError, match="model Haze, whose code is not stored"):
        Unmixer.load("out")
    for unmixer in (result.unmixer, Unmixer.load("out", model=Haze())):
        np.testing.assert_allclose(unmixer(cube[0])["h"].detach(), 0.5, atol=1e-6)
    assert_same(unmix(cube[:4], unmixer="out", model=Haze()), result)


def test_it_is_a_step_of_a_pipeline(scene):
    X, y = scene.cube.reshape(-1, 40), scene.abundances.reshape(-1, 3) @ [1.0, 2.0, 4.0]
    pipeline = clone(make_pipeline(Unmixer(2), LinearRegression())).set_params(unmixer__n_endmembers=3)
    assert pipeline.fit(X[:500], y[:500]).score(X[500:], y[500:]) > 0.99
    assert pipeline[:1].get_feature_names_out().tolist() == ["endmember 1", "endmember 2", "endmember 3"]
    with pytest.raises(ValueError, match="Call its fit"):
        clone(pipeline[0]).transform(X)


def test_a_loaded_unmixer_keeps_what_it_learned_through_clone_and_fit(scene, solved):
    again = clone(solved.unmixer).fit(scene.cube[:2])
    np.testing.assert_array_equal(again.transform(scene.cube), solved.abundances)


def test_its_file_has_no_pickle_and_overwrites_nothing(known):
    known.save("saved")
    content = Path("saved").read_bytes()
    with np.load("saved", allow_pickle=False) as members:
        arrays = dict(members)
    header = json.loads(arrays["content"].tobytes())
    assert (header["format"], header["format_version"]) == ("torch_mlm.unmixer", 2)
    with pytest.raises(FileExistsError, match="nothing is overwritten"):
        known.save("saved")
    assert Path("saved").read_bytes() == content and zipfile.is_zipfile("saved")

    def rewritten(**changes):
        file = io.BytesIO()
        np.savez(file, **arrays | {"content": np.frombuffer(json.dumps(header | changes).encode(), np.uint8)})
        return file.getvalue()

    faults = {
        content[:-30]: "damaged",
        b"name,400,500": "no unmixer",
        rewritten(format_version=9): "Upgrade",
        rewritten(bands={}): "incomplete",
    }
    for data, message in faults.items():
        Path("bad").write_bytes(data)
        with pytest.raises(ValueError, match=message):
            Unmixer.load("bad")


def test_settings_go_to_the_step_that_they_belong_to(scene, known):
    with pytest.raises(TypeError, match="'scale'. Pass it to Unmixer.fit"):
        Unmixer(3, scale=100)
    with pytest.raises(TypeError, match=r"'model'. Pass it to Unmixer\(\)"):
        known.transform(scene.cube, model="linear")
    with pytest.raises(ValueError, match="takes no n_endmembers"):
        unmix(scene.cube, 3, unmixer=known)
    with pytest.raises(ValueError, match="whole number"):
        Unmixer(2.5)


@pytest.mark.parametrize(
    ("before", "now", "lost"),
    [
        ({"model": "hapke"}, {"model": "multilinear"}, "model, hapke, and this run uses multilinear"),
        ({"hapke": (10, 20)}, {"model": "hapke"}, "settings of the model hapke"),
        ({"model": "hapke"}, {"model": "hapke"}, None),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_taking_only_a_results_spectra_is_warned_of(scene, before, now, lost):
    first = unmix(scene.cube[:2], endmembers=scene.endmembers, **before)
    said = [text for text in unmix(scene.cube[:2], endmembers=first, **now).warnings if "unmixer=" in text]
    assert len(said) == bool(lost) and all(lost in text for text in said)


@pytest.mark.parametrize("name", ["known", "blind", "bcd"])
def test_a_callback_sees_what_is_logged(scene, name):
    settings = {"endmembers": scene.endmembers} if name == "known" else settings_of(name, scene)
    seen = []
    unmixer = Unmixer(**settings).fit(scene.cube, callback=seen.append, log_dir="runs")
    assert [now.step for now in seen] == [event.step for event in logged("runs").Scalars("objective")]
    assert [now.last for now in seen] == [False] * (len(seen) - 1) + [True]
    errors = [float((now.reconstruction - now.pixels).square().sum()) for now in seen]
    assert len(seen) > 2 and errors[-1] < errors[0] / 1.5
    np.testing.assert_allclose(seen[-1].abundances.view(24, 31, 3), unmixer.transform(scene.cube), atol=1e-9)
