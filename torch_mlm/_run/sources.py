"""The fitted method of whatever is passed as `unmixer=`: an unmixer, a result, or the file or folder of one."""

import numpy as np
import torch

from .._common.errors import InputError
from .._common.files import as_path, is_path
from .._common.tensors import host_default
from .._methods.base import Method
from .._methods.registry import from_bytes, from_content
from .._results.data import UNMIXER_ARRAY, ResultData, data_of
from .._results.migrations import unmixer_of_early_result
from .._results.store import read_result, read_run


def method_of(source: object, own_model: object = None) -> Method:
    """`own_model` is the user's mixing model, whose code no file holds."""
    if isinstance(source, Method):
        return source
    if hasattr(source, "_require_fitted"):
        return source._require_fitted()
    if result := data_of(source):
        return _of_result(result, own_model or result.own_model)
    if not is_path(source):
        raise InputError(f"unmixer is a {type(source).__name__}. Pass an Unmixer, its file, or a result's folder.")
    path = as_path(source)
    if path.is_dir():
        run = read_run(path)  # The results of a run on several cubes share their unmixer.
        return _of_result(read_result(path / run.results[0] if run else path), own_model)
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Name a file that Unmixer.save wrote, or a result's folder.")
    method = from_bytes(path.read_bytes(), str(path), own_model)
    if own_model is None:  # An error in a user's model is no damage.
        _try_out(method, str(path))
    return method


@host_default()
@torch.no_grad()
def _try_out(method: Method, label: str) -> None:
    """A file that lacks some learned value opens, and would fail only in the middle of a run."""
    try:
        method(method.endmembers.mean(0, keepdim=True))
    except Exception as error:
        raise InputError(f"{label} is incomplete ({error!r:.100}). Restore it, or fit again.") from None


@host_default()
def _of_result(result: ResultData, own_model: object) -> Method:
    if UNMIXER_ARRAY in result.arrays:
        return from_bytes(result.arrays[UNMIXER_ARRAY].tobytes(), f"The result's {UNMIXER_ARRAY}.npy", own_model)
    method = from_content(unmixer_of_early_result(result), own_model)
    # The measured pixels that the report shows tell how much noise a fit may leave.
    pixels = np.asarray(result.arrays["preview"], float).reshape(-1, method.bands.count)
    method.gauge(torch.from_numpy(pixels[np.isfinite(pixels).all(1)]))
    return method
