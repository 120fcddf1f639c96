"""From a fitted method and a cube's maps to a `Result`."""

from functools import partial
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError
from .._io.cube import Choices
from .._io.cubes import labelled
from .._io.image import Input
from .._methods import Method
from .._methods.file import own_model_of, to_bytes
from .._results import store
from .._results.data import Result, assemble
from .job import Job
from .maps import Maps
from .record import recorded_settings, versions
from .tally import Tally
from .verdict import ending_of, largest_patch, remarks_on, verdict_on

_COUNTS = ("pixels", "masked", "impossible", "negative", "above_one")


def build_result(job: Job, maps: Maps, arrays: dict[str, np.ndarray], identity: dict[str, Any] | None) -> Result:
    """`arrays` are those of `maps`, in the image's shape. `identity` is the run's fingerprint."""
    item = maps.item
    method = maps.method
    tally = maps.tally()
    if not tally.valid:
        raise InputError(f"No pixel of {item.label} is usable: each is masked, or holds NaN or no-data in some band.")
    settings, given_arrays = recorded_settings(job)
    ending = ending_of(method, maps.convergence(), tally)
    remarks = remarks_on(item, method, tally, is_alone=job.given is not None and not job.inputs.many)
    patch = largest_patch(maps) if tally.unexplained and len(item.shape) > 2 else None
    verdict = verdict_on(item, method, tally, patch)
    inferred = _as_read(item, tally) | method.facts()
    inferred["quality"] = verdict.quality
    inferred["unexplained_patch"] = patch and patch._asdict()
    inferred["mean_abundances"] = [tally.abundances[k] / tally.valid for k in range(method.m)]
    inferred["preview_steps"] = [maps.preview.step, maps.preview.map_step]
    manifest = {
        "status": ending.status.value,
        "message": ending.message,
        "steps": len(ending.history),
        "history": ending.history,
        "model": method.model.name,
        "names": list(method.materials.names),
        "classes": method.materials.classes and list(method.materials.classes),
        "kind": method.account.kind,
        "reason": method.account.reason,
        "evidence": store.plain(method.account.evidence),
        "verdict": verdict.text,
        "warnings": remarks.warnings + verdict.warnings,
        "notes": remarks.notes,
        "settings": store.plain(settings),
        "inferred": store.plain(inferred),
        "versions": dict(versions()),
        "job": store.plain(identity),
    }
    result = assemble(arrays | given_arrays | _other_arrays(item, method), manifest)
    result._own_model = own_model_of(method)
    return result


def _as_read(item: Input, tally: Tally) -> dict[str, Any]:
    """What the cube turned out to be."""
    cube, encoding = item.cube, item.encoding
    place = cube.stack.place if cube.stack and item.dates else cube.place
    gains = encoding.gain[encoding.used]
    has_one_scale = (gains == gains[0]).all()
    return {
        "source": None if cube.path is None else item.label,
        "format": cube.format,
        "shape": item.shape,
        "scale": float(f"{1 / gains[0]:.12g}") if has_one_scale else 1 / encoding.gain,
        "scale_from": encoding.scale_from,
        "offset": encoding.offset if encoding.offset.any() else 0,
        "nodata": cube.nodata,
        "counts": {name: tally.counts[name] for name in _COUNTS},
        "crs": place.crs,
        "transform": place.transform,
        "gcps": place.gcps,
        "date": item.date,
        "dates": item.dates,
        "pixel_names": cube.pixel_names,
    }


def _other_arrays(item: Input, method: Method) -> dict[str, np.ndarray]:
    """Those that are no maps."""
    arrays = {name: values.astype(f"f{item.dtype.itemsize}") for name, values in method.spectra().items()}
    arrays["bands_used"] = method.bands.used.copy()
    arrays[store.UNMIXER] = np.frombuffer(to_bytes(method), np.uint8)
    if method.materials.library_index:
        arrays["library_index"] = np.array(method.materials.library_index)
    if item.wavelengths is not None:
        arrays["wavelengths"] = item.wavelengths + method.bands.shift
    if item.cube.place.lookup is not None:
        arrays["lookup"] = item.cube.place.lookup
    return arrays


def match_input(result: Result, source: Any, choices: Choices) -> Result:
    """Give the result's arrays the kind of the input."""
    if isinstance(source, torch.Tensor):
        result._convert_with(partial(_as_tensor, source.device))
    elif labelled.is_labelled(source):
        names = {"endmember": result.names, "class": result.class_names, "bound": ["low", "high"]}
        result._convert_with(labelled.labeller(source, choices, names))
    return result


def _as_tensor(device: torch.device, values: np.ndarray, axes: tuple[str, ...]) -> torch.Tensor:
    return torch.from_numpy(values if values.flags.writeable else values.copy()).to(device)
