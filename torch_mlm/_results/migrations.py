"""The stored formats, and the way from each earlier version to today's. docs/formats.md lists what changed.

Earlier releases stored some facts only within sentences. Those sentences no longer change, so they are read here.
"""

import json
import re
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import torch

from .._common.errors import InputError, flag, warn
from .._common.remarks import Level, Remark, Topic
from .._models import make_model
from .._models.describe import describe
from .archive import Content, plain
from .data import ResultData


class StoredFormat(NamedTuple):
    name: str
    steps: tuple[Callable[[Content], Content], ...]  # from version 1 to 2, and so on

    @property
    def version(self) -> int:
        return len(self.steps) + 1

    def stamp(self, content: Content) -> Content:
        return {"format": self.name, "format_version": self.version} | content

    def is_of(self, content: object) -> TypeGuard[Content]:
        return isinstance(content, dict) and content.get("format") == self.name

    def migrate(self, content: Content, label: str) -> Content:
        version = content.get("format_version")
        if not isinstance(version, int) or not 1 <= version <= self.version:
            raise InputError(
                f"{label} has format version {version!s:.20}, and this release reads up to {self.version}. Upgrade "
                "torch_mlm."
            )
        for step in self.steps[version - 1 :]:
            content = step(content)
        return content


def _result_from_1(manifest: Content) -> Content:
    settings, inferred = manifest["settings"], manifest["inferred"]
    model = make_model(**{key: settings[key] for key in ("linear", "hapke", "illumination", "negative_probability")})
    return manifest | {
        "model": model.name,
        "evidence": {"count": inferred["count_evidence"]} if inferred["count_evidence"] else {},
        "verdict": "",
        "inferred": inferred | {"model": describe(model)},
    }


def with_remarks(manifest: Content) -> Content:
    """Version 2 of a result gained `remarks` and `quality` as it went. An earlier reader passes over them."""
    if "remarks" in manifest:
        return manifest
    inferred = manifest["inferred"]

    def topic_of(text: str) -> Topic:
        if text.startswith("The fit is "):
            return Topic.POOR_FIT
        if "pixels are masked" in text:
            return Topic.MASKED_PIXELS
        return Topic.PHYSICS if text == inferred.get("physics") else Topic.OTHER

    remarks = [Remark(text, Level.NOTE, topic_of(text)) for text in manifest["notes"]]
    remarks += [Remark(text, Level.WARNING, topic_of(text)) for text in manifest["warnings"]]
    quality = re.match(r"The fit is ([a-z ]+):", manifest["verdict"])
    return manifest | {"remarks": plain(remarks), "inferred": {"quality": quality and quality[1]} | inferred}


def _calibration_from_1(content: Content) -> Content:
    """It had only factors."""
    return content | {"classes": None, "correction": None, "plots": None}


def _unmixer_from_1(content: Content) -> Content:
    options, account = dict(content["options"]), dict(content["account"])
    options.pop("leaves_model_open", None)
    options["model"] = "auto" if options.pop("chooses_model") else None
    levels = {"notes": Level.NOTE, "warnings": Level.WARNING, "advice": Level.ADVICE}
    account["remarks"] = plain([Remark(text, level) for key, level in levels.items() for text in account.pop(key)])
    return content | {"options": options, "account": account}


RESULT = StoredFormat("torch_mlm.result", (_result_from_1,))
CALIBRATION = StoredFormat("torch_mlm.calibration", (_calibration_from_1,))
UNMIXER = StoredFormat("torch_mlm.unmixer", (_unmixer_from_1,))


def unmixer_of_early_result(result: ResultData) -> Content:
    """Before release 0.3 a result held no unmixer, but its spectra and its model are often all that one needs."""
    manifest, arrays = result.manifest, result.arrays
    settings = manifest.settings
    if lacking := _never_stored(result):
        raise InputError(
            f"This result was written by torch_mlm {manifest.versions['torch_mlm']}, and does not hold {lacking}. "
            "Repeat the run with --config and its manifest.json, or pass it as endmembers= to use its spectra alone."
        )
    if settings.get("uncertainty"):
        warn(
            "This result does not hold the noise's covariance, so its unmixer gives no intervals. To measure the noise "
            f"again, pass {flag('uncertainty')} where you apply it."
        )
    used = arrays["bands_used"]
    spectra = arrays["endmembers"].astype(float)
    E = torch.from_numpy(spectra[:, used])
    kept = ["max_per_pixel", "confidence", *(["max_steps", "tol"] if manifest.kind == "given" else [])]
    content: Content = {
        "method": "known",
        "options": {name: settings.get(name) for name in kept},
        "model": result.inferred.model,
        "model_state": None,
        "bands": {"used": used, "left_out": ~used & ~spectra.any(0), "wavelengths": arrays.get("wavelengths")},
        "materials": {
            "names": result.names,
            "classes": result.classes,
            "held": len(E),
            "unused_bands": spectra[:, ~used],
            "library_index": plain(arrays.get("library_index")),
        },
        "account": {"kind": manifest.kind, "reason": manifest.reason, "evidence": manifest.evidence, "remarks": []},
        "parameters": {"endmembers": E},
        "buffers": {},
    }
    if settings["method"] == "bcd":
        path = result.physics().lift(E).unsqueeze(0)
        return content | {"method": "bcd", "buffers": {"path": path, "sweeps": torch.tensor(manifest.steps)}}
    if result.inferred.factors:
        return content | {"method": "calibrated", "calibration": _calibration_of_early_result(result)}
    return content


def _never_stored(result: ResultData) -> str | None:
    settings = result.manifest.settings
    if settings["method"] == "cover":
        return "its cover network"
    if settings["method"] == "bcd" and result.manifest.kind != "given":
        return "the endmembers of each sweep of the paper's solver"
    if settings.get("smoothness"):
        return "the spatial prior, or the noise that it was weighed against"
    return "the weights of its bands" if settings.get("weight_bands") else None


def _calibration_of_early_result(result: ResultData) -> Content:
    """A calibration that was given in memory is among the result's arrays. Of a file, only the factors were kept."""
    if (text := result.arrays.get("given_calibration")) is not None:
        return dict(json.loads(str(text)))
    model = result.inferred.model["settings"] or {}
    return {
        "format": CALIBRATION.name,
        "format_version": 1,
        "endmembers": result.arrays["endmembers"].tolist(),
        "names": result.names,
        "wavelengths": plain(result.arrays.get("wavelengths")),
        **{name: model[name] for name in ("model", "hapke", "illumination")},
        "factors": result.inferred.factors,
        "mixtures": 0,
        "rmse": None,
        "errors": None,
        "evidence": [],
    }
