"""A fitted method as bytes, which is the file that `Unmixer.save` writes. docs/unmixer.md describes the format."""

import copy
import zipfile
from typing import Any

from .._common.errors import InputError
from .._common.tensors import host_default
from .._models import Physics
from .._models.describe import restore
from .._results.archive import pack, unpack
from . import METHODS
from .base import Method
from .records import Bands, Options

FORMAT = "torch_mlm.unmixer"
FORMAT_VERSION = 1
_DAMAGE = (zipfile.BadZipFile, EOFError, OSError, KeyError, TypeError, AttributeError, RecursionError)


def to_bytes(method: Method) -> bytes:
    return pack({"format": FORMAT, "format_version": FORMAT_VERSION} | method.content())


def from_bytes(data: bytes, label: str, own_model: Any = None) -> Method:
    """Errors call the bytes `label`. The code of a user's model is not stored, so it is passed as `own_model`."""
    try:
        content = unpack(data)
        is_unmixer = content["format"] == FORMAT
    except (ValueError, *_DAMAGE):
        is_unmixer = False
    if not is_unmixer:
        raise InputError(
            f"{label} is no unmixer, or is damaged. Name a file that Unmixer.save wrote, or a result's folder."
        )
    if content.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{label} has format version {content.get('format_version')!s:.20}, and this release reads "
            f"{FORMAT_VERSION}. Upgrade torch_mlm."
        )
    try:
        return from_content(content, own_model)
    except _DAMAGE as error:
        raise InputError(f"{label} is incomplete ({error!r:.100}). Restore it, or fit again.") from None


@host_default()
def from_content(content: dict[str, Any], own_model: Any = None) -> Method:
    bands = Bands(**content["bands"])
    model = restore(content["model"], own_model, bands.used_wavelengths)
    if content["model_state"]:
        model = _with_state(model, content["model_state"])
    method = METHODS[content["method"]](Options(**content["options"]), model, bands)
    method.restore(content)
    return method


def own_model_of(method: Method) -> Physics | None:
    """The user's model, if that is what the method holds."""
    return None if method.model.traits.built_in else method.model


def _with_state(model: Physics, state: dict[str, Any]) -> Physics:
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
