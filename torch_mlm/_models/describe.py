"""A model as plain data, which is how results and calibrations store it."""

import math
from typing import Any

from . import make_model
from .base import Unknown
from .physics import Physics


def describe(model: Physics) -> dict[str, Any]:
    """`settings` make a built-in model again, and are None for a user's."""
    settings = {
        "model": model.name,
        "hapke": list(angles) if (angles := getattr(model.unlit, "angles", None)) else None,
        "illumination": "illumination" in model.unknowns,
        "negative_probability": model.traits.bounces and model.unknowns["probability"].low < 0,
    }
    unknowns = {
        name: {"low": _finite(u.low), "high": _finite(u.high), "start": u.start, "per": u.per, "title": u.title}
        for name, u in model.unknowns.items()
    }
    return {"name": model.name, "settings": settings if model.traits.built_in else None, "unknowns": unknowns}


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def unknowns_of(description: dict[str, Any]) -> dict[str, Unknown]:
    endless = {"low": -math.inf, "high": math.inf}
    return {
        name: Unknown(**fields | {end: value for end, value in endless.items() if fields[end] is None})
        for name, fields in description["unknowns"].items()
    }


def restore(description: dict[str, Any], model: Any = None, wavelengths: Any = None) -> Physics:
    """`model` is the user's own, which no description can stand in for. `wavelengths` are the used bands', in nm."""
    if model is None and description["settings"] is not None:
        return make_model(**description["settings"], wavelengths=wavelengths)
    if model is None:
        raise ValueError(
            f"This was made with the model {description['name']}, whose code is not stored. Pass it as model=."
        )
    restored = make_model(model, illumination="illumination" in description["unknowns"], wavelengths=wavelengths)
    if list(restored.unknowns) != list(description["unknowns"]):
        raise ValueError(
            f"The model {restored.name} has the unknowns {list(restored.unknowns)}, but {description['name']} had "
            f"{list(description['unknowns'])}. Pass the model that was used."
        )
    return restored
