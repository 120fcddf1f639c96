"""What is wrong with a user's model, said before any work."""

import numbers

import torch
from torch import Tensor, nn

from .base import PER, MixingModel, Unknown
from .physics import Physics

# An unknown's map is saved under its name, beside these.
_TAKEN = (
    *("abundances", "endmembers", "shares", "rmse", "noise", "wavelengths", "bands_used", "unexplained"),
    *("preview", "composite", "lookup", "residual", "scattering", "scattering_p_value", "library_index", "dominant"),
    *("class_abundances", "report", "manifest", "unfinished"),
)


def check_definition(model: MixingModel) -> None:
    if model.forward == nn.Module.forward.__get__(model):
        raise ValueError(f"The model {model.name} has no forward(self, E, A, ...). Write one.")
    if not hasattr(model.unknowns, "items"):
        raise ValueError(f"The unknowns of {model.name} must be a dict from names to torch_mlm.Unknown.")
    lowered = [str(name).lower() for name in model.unknowns]
    for (name, unknown), lower in zip(model.unknowns.items(), lowered, strict=True):
        about = f"The unknown {name!r} of the model {model.name}"
        if not isinstance(unknown, Unknown):
            raise ValueError(f"{about} is a {type(unknown).__name__}. Use torch_mlm.Unknown(low, high, start).")
        taken = lower in _TAKEN or name in ("E", "A") or lowered.count(lower) > 1
        if not str(name).isidentifier() or taken or lower.endswith(("_std", "_interval")) or lower.startswith("given_"):
            raise ValueError(f"{about} needs another name: a Python name that no array of a result has already.")
        if not all(isinstance(value, numbers.Real) for value in (unknown.low, unknown.high, unknown.start)):
            raise ValueError(f"{about} needs plain numbers for low, high and start.")
        if not unknown.low < unknown.high:
            raise ValueError(f"{about} has empty bounds, from {unknown.low} to {unknown.high}. Set low below high.")
        if not (unknown.low <= unknown.start <= unknown.high and abs(unknown.start) < torch.inf):
            raise ValueError(f"{about} starts at {unknown.start}. Start it within {unknown.low} to {unknown.high}.")
        if unknown.per not in PER or (name in ("probability", "illumination") and unknown.per != "pixel"):
            raise ValueError(f"{about} cannot have per={unknown.per!r}. Choose one of {', '.join(PER)}.")


def check_output(model: Physics, E: Tensor) -> None:
    """Try a user's model and its derivatives at its start, on these spectra (m, bands)."""
    if model.traits.built_in or E.is_meta:
        return
    E = E.detach().to(torch.promote_types(E.dtype, torch.float32))
    (m, bands), about = E.shape, f"The model {model.name}"
    n = next(n for n in (3, 5, 7) if n not in (m, bands))
    z = E.new_tensor([unknown.start for unknown in model.variables(m)]).repeat(n, 1)
    try:
        x = model.unlit.spectra(E, z)
    except Exception as error:
        given = ", ".join(f"{name} {(*t.shape,)}" for name, t in ({"E": E, "A": z[:, :m]} | model.split(z, m)).items())
        raise ValueError(f"{about} fails in forward on {given}, with {error!r}. Check its shapes.") from error
    if not isinstance(x, Tensor) or x.shape != (n, bands):
        found = f"shape {(*x.shape,)}" if isinstance(x, Tensor) else f"a {type(x).__name__}"
        raise ValueError(f"{about} returns {found} for {n} pixels. Its forward must return a tensor {(n, bands)}.")
    if not x.isfinite().all():
        raise ValueError(f"{about} gives NaN or infinity at its start. Change the start, or guard the formula.")
    try:
        finite = model.jacobian(E, z)[1].isfinite().all()
    except Exception as error:
        raise ValueError(f"{about} cannot be differentiated ({error!r}). Write forward in torch operations.") from error
    if not finite:
        raise ValueError(f"{about} has a NaN or infinite derivative at its start. Start its unknowns elsewhere.")
