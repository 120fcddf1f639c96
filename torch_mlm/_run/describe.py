"""From a fitted method and a cube's maps to a result."""

import numpy as np

from .._common.errors import InputError
from .._io.image import Input
from .._methods.base import Method
from .._methods.registry import to_bytes
from .._results.archive import Content, plain
from .._results.data import UNMIXER_ARRAY, ResultData
from .._results.manifest import Counts, Inferred, Manifest
from .job import Job
from .maps import Maps
from .record import recorded_settings, versions
from .verdict import ending_of, largest_patch, remarks_on, verdict_on


def build_result(job: Job, maps: Maps, arrays: dict[str, np.ndarray], identity: Content | None) -> ResultData:
    """`arrays` are those of `maps`, in the image's shape. `identity` is the run's fingerprint."""
    item, method = maps.item, maps.method
    tally = maps.tally()
    if not tally.valid:
        raise InputError(f"No pixel of {item.label} is usable: each is masked, or holds NaN or no-data in some band.")
    settings, given_arrays = recorded_settings(job)
    ending = ending_of(method, maps.convergence(), tally)
    remarks = remarks_on(item, method, tally, is_alone=job.given is not None and not job.inputs.many)
    patch = largest_patch(maps) if tally.unexplained and len(item.shape) > 2 else None
    verdict = verdict_on(item, method, tally, patch)

    cube, encoding = item.cube, item.encoding
    place = cube.stack.place if cube.stack and item.dates else cube.place
    gains = encoding.gain[encoding.used]
    inferred = Inferred(
        **vars(method.facts()),
        source=None if cube.path is None else item.label,
        format=cube.format,
        shape=item.shape,
        scale=float(f"{1 / gains[0]:.12g}") if (gains == gains[0]).all() else plain(1 / encoding.gain),
        scale_from=encoding.scale_from,
        offset=encoding.offset.tolist() if encoding.offset.any() else 0,
        nodata=plain(cube.nodata),
        counts=Counts(**{name: tally.counts[name] for name in Counts.__annotations__}),
        crs=place.crs,
        transform=place.transform,
        gcps=place.gcps,
        date=item.date,
        dates=item.dates,
        pixel_names=cube.pixel_names,
        preview_steps=(maps.preview.step, maps.preview.map_step),
        quality=verdict.quality,
        unexplained_patch=patch,
        mean_abundances=[tally.abundances[k] / tally.valid for k in range(method.m)],
    )
    manifest = Manifest(
        status=ending.status,
        message=ending.message,
        steps=len(ending.history),
        history=ending.history,
        model=method.model.name,
        names=method.materials.names,
        classes=method.materials.classes,
        kind=method.account.kind,
        reason=method.account.reason,
        evidence=method.account.evidence,
        verdict=verdict.text,
        remarks=remarks + verdict.remarks,
        settings=settings,
        inferred=inferred,
        versions=versions(),
        job=identity,
    )
    as_stored = Manifest.read(manifest.content())  # So a result in memory is the same as one that was loaded.
    return ResultData(arrays | given_arrays | _other_arrays(item, method), as_stored, method.own_model)


def _other_arrays(item: Input, method: Method) -> dict[str, np.ndarray]:
    """Those that are no maps."""
    arrays = {name: values.astype(f"f{item.dtype.itemsize}") for name, values in method.spectra().items()}
    arrays["bands_used"] = method.bands.used.copy()
    arrays[UNMIXER_ARRAY] = np.frombuffer(to_bytes(method), np.uint8)
    if method.materials.library_index:
        arrays["library_index"] = np.array(method.materials.library_index)
    if item.wavelengths is not None:
        arrays["wavelengths"] = item.wavelengths + method.bands.shift
    if item.cube.place.lookup is not None:
        arrays["lookup"] = item.cube.place.lookup
    return arrays
