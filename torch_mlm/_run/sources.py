"""The fitted method of whatever is passed as `unmixer=`: an unmixer, a result, or the file or folder of one."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError, flag, warn
from .._common.files import as_path, is_path
from .._common.tensors import host_default
from .._methods import METHODS, Method
from .._methods.file import from_bytes
from .._methods.records import Account, Bands, Materials, Options
from .._models.describe import restore
from .._results import store
from .._results.data import Result, load
from .settings import Settings


def method_of_settings(settings: Settings) -> Method | None:
    return None if settings.unmixer is None else method_of(settings.unmixer, settings.own_model)


def method_of(source: Any, own_model: Any = None) -> Method:
    """`own_model` is the user's mixing model, whose code no file holds."""
    if isinstance(source, Method):
        return source
    if hasattr(source, "_require_fitted"):
        return source._require_fitted()
    if isinstance(source, Result):
        return _of_result(source, own_model or source._own_model)
    if not is_path(source):
        raise InputError(f"unmixer is a {type(source).__name__}. Pass an Unmixer, its file, or a result's folder.")
    path = as_path(source)
    if path.is_dir():
        return _of_result(load(_result_folder(path)), own_model)
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Name a file that Unmixer.save wrote, or a result's folder.")
    return from_bytes(path.read_bytes(), str(path), own_model)


def _result_folder(folder: Path) -> Path:
    """The results of a run on several cubes share their unmixer."""
    if (folder / store.RUN_SUMMARY).is_file():
        return folder / Path(store.read_json(folder / store.RUN_SUMMARY)["results"][0]).name
    return folder


def _of_result(result: Result, own_model: Any) -> Method:
    if (stored := result._extras.get(store.UNMIXER)) is not None:
        return from_bytes(stored.tobytes(), f"The result's {store.UNMIXER}.npy", own_model)
    return _rebuilt(result, own_model)


@host_default()
def _rebuilt(result: Result, own_model: Any) -> Method:
    """Before release 0.3 a result held no unmixer, but its spectra and its model are often all that one needs."""
    settings, inferred = result.record["settings"], result.record["inferred"]
    _refuse_what_was_not_stored(result)
    if settings.get("uncertainty"):
        warn(
            "This result does not hold the noise's covariance, so its unmixer gives no intervals. To measure the noise "
            f"again, pass {flag('uncertainty')} where you apply it."
        )
    used = result._array("bands_used")
    spectra = result._array("endmembers").astype(float)
    bands = Bands(used, ~used & ~spectra.any(0), result._array("wavelengths"))
    limits = {name: settings[name] for name in ("max_steps", "tol")} if result.kind == "given" else {}
    options = Options(max_per_pixel=settings.get("max_per_pixel"), confidence=settings["confidence"], **limits)
    model = restore(inferred["model"], own_model, bands.used_wavelengths)

    name = "known"
    E = torch.from_numpy(spectra[:, used])
    library_index = result._array("library_index")
    content: dict[str, Any] = {
        "parameters": {"endmembers": E},
        "buffers": {},
        "materials": vars(Materials(result.names, result.classes, len(E), spectra[:, ~used])),
        "account": vars(Account(result.kind, result.reason, evidence=result.evidence)),
    }
    if library_index is not None:
        content["materials"]["library_index"] = library_index.tolist()
    if settings["method"] == "bcd":
        name = "bcd"
        content["buffers"] = {"path": model.lift(E).unsqueeze(0), "sweeps": torch.tensor(result.steps)}
    elif inferred.get("factors"):
        name = "calibrated"
        content["calibration"] = _calibration_of(result)
    method = METHODS[name](options, model, bands)
    method.restore(content)
    method.gauge(_previewed_pixels(result))
    return method


def _refuse_what_was_not_stored(result: Result) -> None:
    settings = result.record["settings"]
    if settings["method"] == "cover":
        lacking = "its cover network"
    elif settings["method"] == "bcd" and result.kind != "given":
        lacking = "the endmembers of each sweep of the paper's solver"
    elif settings.get("smoothness"):
        lacking = "the spatial prior, or the noise that it was weighed against"
    elif settings.get("weight_bands"):
        lacking = "the weights of its bands"
    else:
        return
    raise InputError(
        f"This result was written by torch_mlm {result.record['versions']['torch_mlm']}, and does not hold {lacking}. "
        "Repeat the run with --config and its manifest.json, or pass it as endmembers= to use its spectra alone."
    )


def _calibration_of(result: Result) -> dict[str, Any]:
    """A calibration that was given in memory is among the result's arrays. Of a file, only the factors were kept."""
    if (text := result._extras.get("given_calibration")) is not None:
        return dict(json.loads(str(text)))
    model = result.record["inferred"]["model"]["settings"]
    return {
        "format": "torch_mlm.calibration",
        "format_version": 1,
        "endmembers": result._array("endmembers").tolist(),
        "names": result.names,
        "wavelengths": store.plain(result._array("wavelengths")),
        "model": model["model"],
        "hapke": model["hapke"],
        "illumination": model["illumination"],
        "factors": result.record["inferred"]["factors"],
        "mixtures": 0,
        "rmse": None,
        "errors": None,
        "evidence": [],
    }


def _previewed_pixels(result: Result) -> torch.Tensor:
    """The measured pixels that the report shows. They tell how much noise a fit may leave."""
    preview = np.asarray(result._extras["preview"], float)
    pixels = preview.reshape(-1, preview.shape[-1])
    return torch.from_numpy(pixels[np.isfinite(pixels).all(1)])
