"""From each earlier format of a result to the next. docs/results.md lists what changed."""

from typing import Any

from .._models import make_model
from .._models.describe import describe


def _from_1(manifest: dict[str, Any]) -> dict[str, Any]:
    settings, inferred = manifest["settings"], manifest["inferred"]
    model = make_model(**{key: settings[key] for key in ("linear", "hapke", "illumination", "negative_probability")})
    physics = describe(model)
    evidence = {"count": inferred["count_evidence"]} if inferred["count_evidence"] else {}
    return manifest | {
        "model": model.name,
        "evidence": evidence,
        "verdict": "",
        "inferred": inferred | {"model": physics},
    }


def migrate(manifest: dict[str, Any]) -> dict[str, Any]:
    for step in (_from_1,)[manifest["format_version"] - 1 :]:
        manifest = step(manifest)
    return manifest
