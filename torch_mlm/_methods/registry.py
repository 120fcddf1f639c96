"""The methods: which one a run takes, and a fitted one as the bytes of an unmixer's file. See docs/unmixer.md."""

import copy

from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import host_default
from .._models import Physics
from .._models.describe import restore
from .._results.archive import Content, pack, unpack
from .._results.migrations import UNMIXER
from .base import Method
from .blind.method import Blind, BlindWeighing
from .calibrated import Calibrated
from .cover import CoverByNetwork
from .features import Features
from .known.method import Known, KnownWeighing
from .options import MethodOptions
from .paper import PapersDescent
from .records import Bands, Given

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Known, KnownWeighing, Blind, BlindWeighing, PapersDescent, CoverByNetwork, Calibrated, Features)
}


def possible_methods(name: str, is_calibrated: bool) -> list[type[Method]]:
    """Those that `method=name` may come to, before the spectra are read."""
    if name != "auto":
        return [METHODS[name]]
    return [Calibrated] if is_calibrated else [Known, Blind]


def choose_method(options: MethodOptions, given: Given) -> type[Method]:
    """For "auto", what is given decides."""
    if options.method != "auto":
        return METHODS[options.method]
    if given.calibration is not None:
        return Calibrated
    if given.is_complete:
        return KnownWeighing if options.weighs_models else Known
    return BlindWeighing if options.leaves_model_open else Blind


def to_bytes(method: Method) -> bytes:
    return pack(UNMIXER.stamp(method.content()))


def from_bytes(data: bytes, label: str, own_model: object = None) -> Method:
    """Errors call the bytes `label`. The code of a user's model is not stored, so it is passed as `own_model`."""
    try:
        content = unpack(data)
    except Exception:  # zipfile, zlib and numpy each have their own errors for a changed byte.
        content = None
    if not UNMIXER.is_of(content):
        raise InputError(
            f"{label} is no unmixer, or is damaged. Name a file that Unmixer.save wrote, or a result's folder."
        )
    try:
        return from_content(UNMIXER.migrate(content, label), own_model)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{label} is incomplete ({error!r:.100}). Restore it, or fit again.") from None


@host_default()
def from_content(content: Content, own_model: object = None) -> Method:
    bands = Bands(**content["bands"])
    model = restore(content["model"], own_model, bands.used_wavelengths)
    if content["model_state"]:
        model = _with_state(model, content["model_state"])
    method = METHODS[content["method"]](MethodOptions(**content["options"]), model, bands)
    method.restore(content)
    return method


def _with_state(model: Physics, state: dict[str, Tensor]) -> Physics:
    """A copy of a user's model, with the parameters that it had when it was saved."""
    model = copy.deepcopy(model)
    try:
        model.load_state_dict(state)
    except RuntimeError:
        raise InputError(
            f"The model {model.name} does not have the parameters that were saved, {', '.join(state)}. Pass the model "
            "that was used."
        ) from None
    return model
