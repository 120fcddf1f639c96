"""Each setting is checked by what its field declares, and each method takes only the options that it lists."""

import warnings

import numpy as np
import pytest

from torch_mlm import InputError, Unmixer, UnmixingWarning, calibrate, load, unmix, unmix_many

E = "the scene's endmembers"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_endmembers": 0}, "n_endmembers is 0. It must be 1 or more"),
        ({"n_endmembers": True}, "a whole number"),
        ({"select": "all", "endmembers": E}, "a whole number or 'auto'"),
        ({"uncertainty": "yes"}, "true or false"),
        ({"tol": float("nan")}, "0 or more"),
        ({"confidence": 90, "uncertainty": True}, "between 0 and 1"),
        ({"offset": -1000}, "in reflectance"),
        ({"out": ""}, "a path"),
        ({"sensor": 8}, "a name"),
        ({"callback": "print"}, "a function"),
        ({"format": "png"}, "'geotiff' or 'envi' or 'zarr'"),
        ({"max_steps": 0}, "1 or more"),
        ({"select": 2}, "select needs known spectra"),
        ({"classes": "class"}, "classes needs known spectra"),
        ({"method": "features"}, "features needs known spectra"),
        ({"library_scale": 100}, "none was given"),
        ({"responses": "responses.csv"}, "none was given"),
        ({"regions": {"a": [(0, 0)]}, "shift": 2}, "not those of regions"),
        ({"max_per_pixel": 2, "smoothness": 1}, "takes no smoothness"),
        ({"resume": True}, "resume needs out"),
        ({"confidence": 0.5}, "Set uncertainty too"),
        ({"model": "auto", "linear": True}, "Choose one"),
        ({"method": "bcd", "model": "fan"}, "no such model"),
        ({"method": "bcd", "finder": "vca"}, "paper's solver has no finder"),
        ({"method": "cover", "endmembers": E, "tol": 1e-3}, "cover has no tol"),
        ({"method": "cover", "endmembers": E}, "two or more classes"),
        ({"method": "features", "endmembers": E, "uncertainty": True}, "features has no uncertainty"),
        ({"method": "features", "endmembers": E, "n_endmembers": 4}, "learns no further spectra"),
        ({"method": "features", "endmembers": E}, "needs the bands' wavelengths"),
        ({"calibration": "calibration.json", "hapke": (30, 0)}, "calibration brings .* no hapke"),
        ({"calibration": 3}, "Pass what calibrate returned"),
        ({"unmixer": "unmixer.npz", "seed": 1}, "unmixer brings .* no seed"),
        ({"unmixer": 3}, "Pass an Unmixer"),
        ({"endmembers": E, "finder": "pure"}, "finder is for spectra that are learned"),
        ({"endmembers": E, "names_from": E}, "all are given"),
        ({"endmembers": E, "select": 2, "n_endmembers": 4}, "select is for spectra that are all given"),
        ({"endmembers": E, "select": 4}, "only 3 spectra are given"),
        ({"endmembers": E, "shift": 5}, "lists none"),
        ({"wavelengths": np.linspace(400, 2400, 40), "shift": "auto"}, "needs a library"),
        ({"reference": object(), "log_dir": "runs"}, "reference needs endmembers"),
    ],
)
def test_a_setting_that_cannot_be_used_is_named(scene, settings, message):
    settings = {name: scene.endmembers if value is E else value for name, value in settings.items()}
    with pytest.raises(InputError, match=message):
        unmix(scene.cube, **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: unmix(["a.tif", "b.tif"]), "unmix_many"),
        (lambda X: unmix_many("a.tif"), "a list of one or more"),
        (lambda X: unmix(X[0], 3, smoothness=1), "needs an image"),
        (lambda X: unmix(X[0, :9]), "too few pixels"),
        (lambda X: Unmixer(3).transform(X), "learned nothing yet"),
        (lambda X: Unmixer(endmembers=X[0, :3]).fit(X).unmix([X, X]), "takes one cube"),
        (lambda X: unmix(X, endmembers=X[0, :3]).sample_posterior(X[0, :1]), "uncertainty=True"),
        (lambda X: unmix(X, endmembers=X[0, :3]).save("out", format="png"), "Choose one of geotiff"),
        (lambda X: calibrate(X[0], np.ones((31, 3)) / 3), "Set endmembers"),
    ],
)
def test_a_call_that_cannot_work_says_what_would(scene, call, message):
    with pytest.raises(InputError, match=message):
        call(scene.cube)


def test_numpys_numbers_are_recorded_as_pythons(scene):
    unmix(
        scene.cube, endmembers=scene.endmembers, seed=np.int64(3), uncertainty=np.True_, tol=np.float32(0.5), out="out"
    )
    settings = load("out").record["settings"]
    assert (settings["seed"], settings["uncertainty"], settings["tol"]) == (3, True, 0.5)


def test_our_warnings_have_their_own_category_and_point_at_the_callers_line(scene):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Unmixer(endmembers=scene.endmembers).fit(scene.cube, reference=scene)
        unmix(scene.cube, endmembers=scene.endmembers, reference=scene)
    assert [(warning.category, warning.filename) for warning in caught] == [(UnmixingWarning, __file__)] * 2
