"""The mixing models, one to a file, and `make_model`, which turns a user's settings into one of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._common.errors import InputError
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
from .shadow import Shadow, Wavelengths

__all__ = [
    "LINEAR",
    "MODELS",
    "MULTILINEAR",
    "MixingModel",
    "ModelSettings",
    "Physics",
    "Unknown",
    "labels_of",
    "make_model",
    "shape_of",
]


class ModelSettings(NamedTuple):
    """What a built-in model is made from. Each takes the part that concerns it."""

    angles: Sequence[float] | None = None  # Hapke's incidence and emission, in degrees
    negative_probability: bool = False
    wavelengths: Wavelengths | None = None  # of the bands that are used, in nm


MODELS: dict[str, Callable[[ModelSettings], Physics]] = {
    "linear": lambda _: LINEAR,
    "hapke": lambda options: Hapke(options.angles or USUAL_ANGLES),
    "fan": lambda _: Fan(),
    "multilinear": lambda options: Multilinear(negative=True) if options.negative_probability else MULTILINEAR,
    "scaled": lambda _: Illuminated(LINEAR, "scaled"),
    "ppnm": lambda _: Polynomial(),
    "gbm": lambda _: Bilinear(),
    "shadow": lambda options: Shadow(options.wavelengths),
}


def make_model(
    model: object = "multilinear",
    *,
    linear: bool = False,
    hapke: Sequence[float] | None = None,
    illumination: bool = False,
    negative_probability: bool = False,
    wavelengths: Wavelengths | None = None,
) -> Physics:
    """From a name, a `MixingModel` or its class. `linear` and `hapke` alone each name a model too.

    `wavelengths` are those of the bands that are used, in nm, for a model that needs them.
    """
    if hapke is not None and not _is_geometry(hapke):
        raise InputError(f"hapke is {hapke!r:.60}. It must be two angles in degrees from 0 to below 90.")
    options = ModelSettings(hapke, negative_probability, wavelengths)
    if isinstance(model, type) and issubclass(model, MixingModel):
        model = model()

    if isinstance(model, Physics):
        physics = model
    elif isinstance(model, MixingModel):
        check_definition(model)
        physics = UserPhysics(model)
    else:
        physics = MODELS[_full_name(model, linear, hapke)](options)

    _check_agreement(physics, linear, options)
    if illumination and "illumination" not in physics.unknowns:
        return Illuminated(physics)
    return physics


def _full_name(name: object, linear: bool, hapke: Sequence[float] | None) -> str:
    """The key in `MODELS`. `hapke` and `linear` take the place of the default name."""
    if not isinstance(name, str) or name.lower() not in MODELS:
        names = ", ".join(MODELS)
        raise InputError(f"model is {name!r:.60}. Choose {names}, auto (in unmix), or a torch_mlm.MixingModel.")
    name = name.lower()
    if linear and name == "multilinear":
        name = "linear"
    # Hapke's model is linear in albedo, so `linear` may come with it.
    if hapke is not None and (name == "multilinear" or (linear and name == "linear")):
        name = "hapke"
    return name


def _check_agreement(model: Physics, linear: bool, options: ModelSettings) -> None:
    """Refuse a setting that belongs to another model."""
    if options.angles is not None and model.name != "hapke":
        raise InputError(f"hapke gives the angles of Hapke's model, but the model is {model.name}. Choose one.")
    if linear and model.lifted.unlit.name != "linear":
        raise InputError(f"linear asks for the linear model, but the model is {model.name}. Choose one.")
    if options.negative_probability and not model.traits.bounces:
        raise InputError(f"negative_probability frees P, which the model {model.name} holds at 0. Choose one.")


def _is_geometry(value: Sequence[float]) -> bool:
    try:
        return len(value) == 2 and all(not isinstance(angle, bool) and 0 <= angle < 90 for angle in value)
    except TypeError:
        return False
