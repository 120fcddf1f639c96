"""The mixing models, one to a file, and the door at which settings become one."""

from collections.abc import Callable, Sequence
from typing import Any

from .base import MixingModel, Unknown, labels_of, shape_of
from .checks import check_definition
from .fan import Fan
from .gbm import Bilinear
from .hapke import USUAL_ANGLES, Hapke
from .illuminated import Illuminated
from .linear import LINEAR
from .multilinear import MULTILINEAR, Multilinear
from .physics import Physics, UserPhysics
from .ppnm import Polynomial

__all__ = [
    "LINEAR",
    "MODELS",
    "MULTILINEAR",
    "MixingModel",
    "Physics",
    "Unknown",
    "labels_of",
    "make_model",
    "shape_of",
]

# Each is made from Hapke's angles, and from whether P may be negative. Among equals, "auto" takes the earlier.
MODELS: dict[str, Callable[[Any, bool], Physics]] = {
    "linear": lambda *_: LINEAR,
    "hapke": lambda angles, _: Hapke(angles or USUAL_ANGLES),
    "fan": lambda *_: Fan(),
    "multilinear": lambda _, negative: Multilinear(True) if negative else MULTILINEAR,
    "scaled": lambda *_: Illuminated(LINEAR, "scaled"),
    "ppnm": lambda *_: Polynomial(),
    "gbm": lambda *_: Bilinear(),
}


def make_model(
    model: Any = "multilinear",
    *,
    linear: bool = False,
    hapke: Sequence[float] | None = None,
    illumination: bool = False,
    negative_probability: bool = False,
    wavelengths: Any = None,
) -> Physics:
    """From a name, a `MixingModel` or its class. `linear` and `hapke` alone each name a model too.

    `wavelengths` are those of the bands that are used, in nm, for a model that needs them.
    """
    if isinstance(model, type) and issubclass(model, MixingModel):
        model = model()
    if hapke is not None and not _is_geometry(hapke):
        raise ValueError(f"hapke is {hapke!r:.60}. It must be two angles in degrees from 0 to below 90.")
    if not isinstance(model, MixingModel):
        if not isinstance(model, str) or model.lower() not in MODELS:
            names = ", ".join(MODELS)
            raise ValueError(f"model is {model!r:.60}. Choose {names}, auto (in unmix), or a torch_mlm.MixingModel.")
        implied = "hapke" if hapke is not None else "linear" if linear else "multilinear"
        name = implied if model.lower() == "multilinear" or (model.lower() == "linear" and linear) else model.lower()
        model = MODELS[name](hapke, negative_probability)
    elif not isinstance(model, Physics):
        check_definition(model)
        model = UserPhysics(model)
    if hapke is not None and model.name != "hapke":
        raise ValueError(f"hapke gives the angles of Hapke's model, but the model is {model.name}. Choose one.")
    if linear and model.lifted.unlit.name != "linear":
        raise ValueError(f"linear asks for the linear model, but the model is {model.name}. Choose one.")
    if negative_probability and not model.traits.bounces:
        raise ValueError(f"negative_probability frees P, which the model {model.name} holds at 0. Choose one.")
    return Illuminated(model) if illumination and "illumination" not in model.unknowns else model


def _is_geometry(value: Any) -> bool:
    try:
        return len(value) == 2 and all(not isinstance(angle, bool) and 0 <= angle < 90 for angle in value)
    except TypeError:
        return False
