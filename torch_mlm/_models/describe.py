"""A model as plain data, which is how results and calibrations store it."""

import math
from typing import Any, TypedDict

from .._common.errors import InputError
from . import make_model
from .base import Unknown
from .physics import Physics
from .shadow import Wavelengths


class ModelDescription(TypedDict):
    name: str
    settings: dict[str, Any] | None  # The arguments of `make_model` that make a built-in model again.
    unknowns: dict[str, dict[str, Any]]  # The fields of each `Unknown`.


def describe(model: Physics) -> ModelDescription:
    return {
        "name": model.name,
        "settings": _settings_of(model) if model.traits.built_in else None,
        "unknowns": {name: _fields_of(unknown) for name, unknown in model.unknowns.items()},
    }


def _settings_of(model: Physics) -> dict[str, Any]:
    angles = model.unlit.angles
    settings = {
        "model": model.name,
        "hapke": None if angles is None else list(angles),
        "illumination": "illumination" in model.unknowns,
        "negative_probability": model.traits.bounces and model.unknowns["probability"].low < 0,
    }
    if model.traits.needs_wavelengths:
        settings["wavelengths"] = model.unlit.wavelengths
    return settings


def _fields_of(unknown: Unknown) -> dict[str, Any]:
    """JSON has no infinity, so an infinite bound is stored as None."""
    low, high = (float(bound) if math.isfinite(bound) else None for bound in (unknown.low, unknown.high))
    return {"low": low, "high": high, "start": unknown.start, "per": unknown.per, "title": unknown.title}


def unknowns_of(description: ModelDescription) -> dict[str, Unknown]:
    """The unknowns of a described model, which need none of its code."""
    return {name: _unknown_from(fields) for name, fields in description["unknowns"].items()}


def _unknown_from(fields: dict[str, Any]) -> Unknown:
    low = -math.inf if fields["low"] is None else fields["low"]
    high = math.inf if fields["high"] is None else fields["high"]
    bounded: dict[str, Any] = fields | {"low": low, "high": high}
    return Unknown(**bounded)


def restore(description: ModelDescription, model: object = None, wavelengths: Wavelengths | None = None) -> Physics:
    """The inverse of `describe`.

    `model` is the user's own, which no description can stand in for. `wavelengths`, in nm, put the model on other
    bands than it was described with.
    """
    settings = dict(description["settings"] or {})
    if wavelengths is not None:
        settings["wavelengths"] = wavelengths
    if model is None and description["settings"]:
        return make_model(**settings)
    if model is None:
        raise InputError(
            f"This was made with the model {description['name']}, whose code is not stored. Pass it as model=."
        )
    is_lit = "illumination" in description["unknowns"]
    restored = make_model(model, illumination=is_lit, wavelengths=settings.get("wavelengths"))
    if list(restored.unknowns) != list(description["unknowns"]):
        raise InputError(
            f"The model {restored.name} has the unknowns {list(restored.unknowns)}, but {description['name']} had "
            f"{list(description['unknowns'])}. Pass the model that was used."
        )
    return restored
