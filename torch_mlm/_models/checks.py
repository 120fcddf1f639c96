"""What is wrong with a model, said before any work."""

import math
import numbers

import torch
from torch import Tensor, nn

from .._common.errors import InputError
from .base import PER, MixingModel, Unknown
from .physics import Physics

# An unknown's map is saved under its name, beside these.
_TAKEN = (
    *("abundances", "endmembers", "shares", "rmse", "noise", "wavelengths", "bands_used", "unexplained"),
    *("preview", "composite", "lookup", "residual", "scattering", "scattering_p_value", "library_index", "dominant"),
    *("class_abundances", "optical_abundances", "report", "manifest", "unfinished", "unmixer"),
)
_ONE_TO_A_PIXEL = ("probability", "illumination")  # A result offers these as maps of their own.


def check_definition(model: MixingModel) -> None:
    """Check a user's model as far as can be done without running it."""
    if model.forward == nn.Module.forward.__get__(model):
        raise InputError(f"The model {model.name} has no forward(self, E, A, ...). Write one.")
    if not hasattr(model.unknowns, "items"):
        raise InputError(f"The unknowns of {model.name} must be a dict from names to torch_mlm.Unknown.")
    names = [str(name) for name in model.unknowns]
    for name, unknown in model.unknowns.items():
        about = f"The unknown {name!r} of the model {model.name}"
        if not isinstance(unknown, Unknown):
            raise InputError(f"{about} is a {type(unknown).__name__}. Use torch_mlm.Unknown(low, high, start).")
        if not _is_free(str(name), names):
            raise InputError(f"{about} needs another name: a Python name that no array of a result has already.")
        _check_bounds(unknown, about)
        if unknown.per not in PER or (name in _ONE_TO_A_PIXEL and unknown.per != "pixel"):
            raise InputError(f"{about} cannot have per={unknown.per!r}. Choose one of {', '.join(PER)}.")


def _is_free(name: str, names: list[str]) -> bool:
    """Whether it can be an argument of `forward`, and the name of a file where upper and lower case are alike."""
    if not name.isidentifier() or name in ("E", "A"):
        return False
    file = name.lower()
    if file in _TAKEN or file.endswith(("_std", "_interval")) or file.startswith("given_"):
        return False
    return [other.lower() for other in names].count(file) == 1


def _check_bounds(unknown: Unknown, about: str) -> None:
    if not all(isinstance(value, numbers.Real) for value in (unknown.low, unknown.high, unknown.start)):
        raise InputError(f"{about} needs plain numbers for low, high and start.")
    if not unknown.low < unknown.high:
        raise InputError(f"{about} has empty bounds, from {unknown.low} to {unknown.high}. Set low below high.")
    if not (unknown.low <= unknown.start <= unknown.high and math.isfinite(unknown.start)):
        raise InputError(f"{about} starts at {unknown.start}. Start it within {unknown.low} to {unknown.high}.")


def check_output(model: Physics, E: Tensor) -> None:
    """Try a user's model and its derivatives at its start, on these spectra (m, bands)."""
    if model.traits.built_in or E.is_meta:
        return
    E = E.detach().to(torch.promote_types(E.dtype, torch.float32))
    # With as many pixels as spectra or bands, a wrong axis could broadcast unnoticed.
    pixels = next(count for count in (3, 5, 7) if count not in E.shape)
    z = E.new_tensor([unknown.start for unknown in model.variables(len(E))]).repeat(pixels, 1)
    _check_forward(model, E, z)
    _check_derivatives(model, E, z)


def _check_forward(model: Physics, E: Tensor, z: Tensor) -> None:
    about = f"The model {model.name}"
    try:
        x = model.unlit.spectra(E, z)
    except Exception as error:
        arguments = {"E": E, "A": z[:, : len(E)]} | model.split(z, len(E))
        shapes = ", ".join(f"{name} {tuple(values.shape)}" for name, values in arguments.items())
        raise InputError(f"{about} fails in forward on {shapes}, with {error!r}. Check its shapes.") from error
    expected = len(z), E.shape[1]
    if not isinstance(x, Tensor) or x.shape != expected:
        found = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else f"a {type(x).__name__}"
        raise InputError(f"{about} returns {found} for {len(z)} pixels. Its forward must return a tensor {expected}.")
    if not x.isfinite().all():
        raise InputError(f"{about} gives NaN or infinity at its start. Change the start, or guard the formula.")


def _check_derivatives(model: Physics, E: Tensor, z: Tensor) -> None:
    about = f"The model {model.name}"
    try:
        _, derivatives = model.jacobian(E, z)
    except Exception as error:
        raise InputError(f"{about} cannot be differentiated ({error!r}). Write forward in torch operations.") from error
    if not derivatives.isfinite().all():
        raise InputError(f"{about} has a NaN or infinite derivative at its start. Start its unknowns elsewhere.")
