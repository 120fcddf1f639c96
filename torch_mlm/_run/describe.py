"""From what was learned and mapped to a `Result`."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit

from .. import _store
from .._io.bands import choose_bands
from .._io.cubes import labelled
from .._io.image import Input
from .._io.scale import HIGHEST, LOWEST
from .._models.describe import describe
from .._result import Result, assemble
from .._solve.pixels import MOST_STEPS
from .._solve.problem import Convergence
from .._status import Status
from .job import Job
from .learned import Learned
from .mapping import Maps
from .names import match_note
from .record import recorded_settings, versions
from .verdict import judge


def build_result(maps: Maps, arrays: dict[str, np.ndarray], fingerprint: dict[str, Any] | None) -> Result:
    job, item, learned, counts = maps.job, maps.item, maps.mapper.learned, maps.counts()
    if counts["masked"] == counts["pixels"]:
        raise ValueError(f"No pixel of {item.label} is usable: each is masked, or holds NaN or no-data in some band.")
    settings, given = recorded_settings(job, item)
    names, classes, matches = maps.mapper.names, maps.mapper.classes, maps.mapper.matches
    cube, encoding = item.cube, item.encoding
    gains = encoding.gain[encoding.used]
    inferred = {
        "source": None if cube.path is None else str(item.source),
        "format": cube.format,
        "shape": item.shape,
        "scale": float(f"{1 / gains[0]:.12g}") if (gains == gains[0]).all() else 1 / encoding.gain,
        "scale_from": encoding.scale_from,
        "offset": encoding.offset if encoding.offset.any() else 0,
        "nodata": cube.nodata,
        "counts": {key: counts[key] for key in ("pixels", "masked", "impossible", "negative", "above_one")},
        "n_endmembers": len(names),
        "count_evidence": learned.evidence.get("count"),
        "model": describe(job.model),
        "matches": matches,
        "smoothing_weights": None if learned.prior is None else learned.prior[:2],
        "crs": cube.place.crs,
        "transform": cube.place.transform,
        "gcps": cube.place.gcps,
        "factors": job.calibration and job.calibration.factors,
        "pixel_names": cube.pixel_names,
        "preview_steps": [maps.preview.step, maps.preview.map_step],
    }
    notes, warnings = _remarks(job, item, learned, counts, names)
    history, status, message = ending(job, learned, maps.convergence(), counts["pixels"] - counts["masked"])
    verdict, doubts = judge(counts, item, learned.signal, learned.floor, job.blind, learned.advice)
    manifest = {
        "status": status,
        "message": message,
        "steps": len(history),
        "model": job.model.name,
        "evidence": _store.plain(learned.evidence),
        "verdict": verdict,
        "names": names,
        "classes": classes,
        "kind": learned.kind,
        "reason": learned.reason,
        "warnings": warnings + doubts,
        "notes": notes + [match_note(match) for match in matches or []],
        "history": history,
        "settings": _store.plain(settings),
        "inferred": _store.plain(inferred),
        "versions": dict(versions()),
        "job": _store.plain(fingerprint),
    }
    lookup = {} if cube.place.lookup is None else {"lookup": cube.place.lookup}
    return with_model(assemble(arrays | _spectra(job, item, learned) | given | lookup, manifest), job)


def with_model(result: Result, job: Job) -> Result:
    """A user's model is not stored, so the result holds on to it."""
    result._own_model = None if job.model.traits.built_in else job.model
    return result


def _spectra(job: Job, item: Input, learned: Learned) -> dict[str, np.ndarray]:
    """The arrays over all of the cube's bands."""
    used, dtype = job.inputs.used, f"f{job.inputs.dtype.itemsize}"
    axis = np.arange(len(used)) if item.wavelengths is None else item.wavelengths
    order = axis[used].argsort()

    def widen(values: torch.Tensor) -> np.ndarray:
        if used.all():
            return values.numpy().astype(dtype)
        wide = np.stack([np.interp(axis, axis[used][order], row[order]) for row in values.numpy()])
        wide[:, used] = values.numpy()
        return wide.astype(dtype)

    E = widen(learned.E)
    given = job.given[learned.kept or slice(0 if learned.cover else job.held)]
    E[: len(given)] = np.where(np.isnan(given), E[: len(given)], given)
    # Zeros in every spectrum tell a later run to leave out a band that the cube itself would not.
    E[:, ~choose_bands(job.settings.bands, item.cube) | np.isnan(job.given).any(0)] = 0
    arrays = {"endmembers": E, "bands_used": used.copy()}
    if learned.kept:
        arrays["library_index"] = np.array(learned.kept)
    if item.wavelengths is not None:
        arrays["wavelengths"] = item.wavelengths
    if learned.banded is not None:
        arrays["noise"] = np.where(used, widen(learned.banded[:1].sqrt())[0], np.nan).astype(dtype)
    if learned.deviations is not None:
        arrays["endmembers_std"] = spread = widen(learned.deviations.square().sum(0).sqrt())
        reach = spread * float(stdtrit(len(learned.deviations) - 1, (1 + job.settings.confidence) / 2))
        arrays["endmembers_interval"] = np.stack([E - reach, E + reach], 2).clip(0, 1)
    return arrays


def _remarks(
    job: Job, item: Input, learned: Learned, counts: Counter[str], names: list[str]
) -> tuple[list[str], list[str]]:
    """Notes say how the input was read. Warnings say what may be wrong."""
    notes, warnings, encoding = (
        item.encoding.notes + job.notes + learned.notes,
        item.encoding.warnings + learned.warnings,
        item.encoding,
    )
    if encoding.scale_from == "inferred" and encoding.gain[0] != 1:
        warnings.append(
            f"The cube states no scale, and its values look like reflectance × {1 / encoding.gain[0]:,g}. If they are "
            "not, set --scale (scale= in Python)."
        )
    if counts["masked"]:
        notes.append(f"{counts['masked']:,} of {counts['pixels']:,} pixels are masked, and are NaN in the maps.")
    if counts["impossible"]:
        warnings.append(
            f"{counts['impossible']:,} pixels were masked for reflectance below {LOWEST} or above {HIGHEST:g}."
        )
    if counts["negative"] or counts["above_one"]:
        notes.append(f"{counts['negative']:,} values are below 0 and {counts['above_one']:,} above 1. They were kept.")
    unused = [k for k in range(len(names)) if not counts[f"holds {k}"]]
    learned_ones = [] if job.inputs.many else [k for k in unused if k >= job.held]
    for remarks, rows in ((warnings, learned_ones), (notes, unused[: len(unused) - len(learned_ones)])):
        if len(rows) > 3:
            remarks.append(
                f"{len(rows):,} of the {len(names):,} spectra are all but unused: no pixel holds over 10% of them."
            )
        else:
            remarks += [f"No pixel holds over 10% of {names[k]}, so it is all but unused." for k in rows]
    return notes, warnings


def ending(job: Job, learned: Learned, convergence: Convergence, pixels: int) -> tuple[list[dict[str, Any]], str, str]:
    """The history, the status and the message. Whatever was learned, the mapped pixels have the last word."""
    settings, history, status = job.settings, list(learned.history), learned.status
    if status is None:
        losses, most = convergence.losses(), settings.max_steps or MOST_STEPS
        losses += losses[-1:] * (most - len(losses) if settings.tol == 0 else 0)
        history = [{"stage": "pixels", "objective": loss} for loss in losses]
        status = (Status.MAX_STEPS if convergence.unsettled or settings.tol == 0 else Status.CONVERGED).value
    elif history and history[-1]["stage"] == "pixels":
        history[-1] = {"stage": "pixels", "objective": convergence.loss}
    steps, left = len(history), f"{convergence.unsettled:,} of {pixels:,} pixels"
    if status == Status.NOISE_FLOOR.value:
        message = f"Stopped after {steps} steps, when the residual fell to the noise. Set tol=0 and max_steps to go on."
    elif status == Status.CONVERGED.value:
        message = f"Converged in {steps} step{'s' * (steps != 1)}."
        message += f" {left} were still creeping after {MOST_STEPS} steps of their own." * bool(convergence.unsettled)
    elif settings.tol == 0:
        message = f"Ran all max_steps={steps} steps, as tol=0 asks. Raise max_steps to go on."
    elif learned.status is None:
        message = f"Stopped at max_steps={most} while {left} were still improving; raise max_steps."
    else:
        message = f"Stopped at max_steps={steps} while still improving; raise max_steps."
    return history, status, message


def _as_tensor(device: torch.device, values: np.ndarray, axes: tuple[str, ...]) -> torch.Tensor:
    return torch.from_numpy(values if values.flags.writeable else values.copy()).to(device)


def match_input(result: Result, source: Any, band_axis: int | None) -> Result:
    """Give the result's arrays the kind of the input."""
    if isinstance(source, torch.Tensor):
        result._convert = partial(_as_tensor, source.device)
    elif labelled.is_labelled(source):
        names = {"endmember": result.names, "class": result.class_names, "bound": ["low", "high"]}
        frame = source.copy(deep=False, data=np.broadcast_to(False, source.shape))  # Its coordinates, not its memory.
        result._convert = partial(labelled.label, frame, labelled.band_dimension(source, band_axis), names=names)
    for name, axes in result._axes().items():
        if (values := result._get(name)) is not None:
            result._set(name, result._like(values, axes))
    return result
