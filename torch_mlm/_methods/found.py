"""What the methods that find endmembers do with them in the end: hold them to their range, name them and check them."""

from typing import Any

import torch
from torch import Tensor

from .._math.scores import angles
from .base import Method
from .naming import name_endmembers
from .records import Given

MAX_STEPS = 1000
_NEARLY_THE_SAME = 1.0  # degrees
_PIXELS_FOR_EACH = 10  # With fewer pixels to each learned endmember, the verdict says so.


def accept_endmembers(method: Method, E: Tensor, given: Given, X: Tensor) -> None:
    """Give the method the reflectances E that its solver found, of which X is the sample."""
    pixels = len(X)
    held = given.known.held
    found = E.detach().cpu().double().clamp(0, 1)[held:]
    method.set_endmembers(torch.cat([given.spectra[:held], found]), given.dtype)
    method.materials = name_endmembers(X, method.E, given, method.bands.used_wavelengths)
    method.account.warnings += _twins(method.E, held)
    if pixels < _PIXELS_FOR_EACH * len(found):
        method.account.advice.append(
            f"{pixels} pixels are too few to learn {len(found)} spectra reliably. Give more pixels, or known spectra."
        )


def tolerance_of(method: Method) -> dict[str, Any]:
    """The solver's `tol`, if the user has set one."""
    return {} if method.options.tol is None else {"tol": method.options.tol}


def max_steps_of(method: Method) -> int:
    return MAX_STEPS if method.options.max_steps is None else method.options.max_steps


def _twins(E: Tensor, held: int) -> list[str]:
    """A warning for each learned endmember that is nearly the same as an earlier one."""
    degrees = angles(E[held:].unsqueeze(1), E).rad2deg().tolist()
    return [
        f"Endmembers {earlier + 1} and {k + 1} are nearly the same, {apart[earlier]:.2f}° apart. Try fewer."
        for k, apart in enumerate(degrees, held)
        for earlier in range(k)
        if apart[earlier] < _NEARLY_THE_SAME
    ]
