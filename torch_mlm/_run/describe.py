"""From a fitted method and a cube's maps to a result."""

import math

import numpy as np

from .._common.errors import InputError
from .._io.image import Input
from .._methods.base import Method
from .._methods.registry import to_bytes
from .._results.archive import plain
from .._results.data import UNMIXER_ARRAY, ResultData
from .._results.manifest import Counts, Inferred, Manifest, UnexplainedPixels
from .job import Job
from .maps import Maps
from .record import RunRecord, versions
from .tally import Tally
from .verdict import ending_of, largest_patch, remarks_on, verdict_on

_AVERAGED_ROWS = 32  # So many of the rows that have unexplained pixels are read again, for their mean spectrum.
_FLAGS_AT_ONCE = 1 << 20


def build_result(job: Job, maps: Maps, arrays: dict[str, np.ndarray], record: RunRecord) -> ResultData:
    """`arrays` are those of `maps`, in the image's shape."""
    item, method = maps.item, maps.method
    tally = maps.tally()
    if not tally.valid:
        raise InputError(f"No pixel of {item.label} is usable: each is masked, or holds NaN or no-data in some band.")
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
        unexplained_pixels=_unexplained_pixels(maps, tally) if tally.unexplained else None,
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
        remarks=remarks + verdict.remarks + ([maps.drift.remark] if maps.drift else []),
        settings=record.settings,
        inferred=inferred,
        versions=versions(),
        job=record.identity,
    )
    as_stored = Manifest.read(manifest.content())  # So a result in memory is the same as one that was loaded.
    return ResultData(arrays | record.arrays | _other_arrays(item, method), as_stored, method.own_model)


def _unexplained_pixels(maps: Maps, tally: Tally) -> UnexplainedPixels:
    item = maps.item
    flags = maps.arrays["unexplained"]

    def flags_of(rows: range) -> np.ndarray:
        return flags[rows.start * item.columns : rows.stop * item.columns].reshape(len(rows), -1)

    def spectra_in(row: int, chosen: np.ndarray) -> np.ndarray:
        tile = item.read(range(row, row + 1))
        return tile.X.numpy()[chosen[tile.valid]]

    def mean_of(spectra: np.ndarray) -> list[float | None]:
        spectrum = np.full(item.shape[-1], None)
        spectrum[item.encoding.used] = spectra.mean(0, dtype=float)
        return spectrum.tolist()

    rows = np.flatnonzero(
        np.concatenate([flags_of(run).any(1) for run in item.tiles(range(item.rows), _FLAGS_AT_ONCE)])
    )
    some_rows = rows[:: math.ceil(len(rows) / _AVERAGED_ROWS)].tolist()
    spectra = np.concatenate([spectra_in(row, flags_of(range(row, row + 1))[0]) for row in some_rows])
    _, row, column = tally.worst
    worst = spectra_in(row, np.arange(item.columns) == column)
    return UnexplainedPixels(tally.unexplained, row, column, mean_of(worst), mean_of(spectra))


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
