"""A run from end to end."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._common.errors import warn
from .._common.files import as_path, naming_a_full_disk
from .._common.progress import Progress
from .._common.ranks import Ranks
from .._common.remarks import Level, Remark, sentences
from .._export.folder import check_format, write_collection, write_result
from .._export.layers import values_at
from .._export.report.overview import merged
from .._io.encoding import Encoding
from .._io.image import Input
from .._io.places.mosaics import mosaics_of, warnings_of_repeats
from .._methods.base import Method
from .._results import store
from .._results.archive import Content
from .._results.data import ResultData
from .._results.privacy import hiding_folders
from .._results.store import RunSummary
from .._solvers.backend import one_job
from .._solvers.problem import Convergence
from .describe import build_result
from .devices import choose_device, join_ranks, own_modes
from .drift import find_drift
from .fit import Fitted, callbacks_of, fit
from .inputs import Inputs
from .job import Job, plan
from .maps import Maps
from .record import fingerprint, record_of
from .reuse import on_own_bands, plan_reuse
from .settings import Settings
from .sources import method_of
from .tally import Tally
from .verdict import ending_of, remarks_on_reading
from .workspace import Workspace


def run(
    sources: list[Any], settings: Settings, many: bool, name_folders: Callable[[Inputs], list[str]] | None = None
) -> list[ResultData | Exception]:
    """Each source's result, or the error that it was set aside for.

    A caller that compares the results itself passes `name_folders`, which sees the cubes before any work. The run then
    writes nothing that joins them, and says nothing of how their dates differ.
    """
    joins = name_folders is None
    fitted = _fitted_before(settings)
    check_format(settings.format)
    device = choose_device(settings.device, sources[0])
    ranks = join_ranks(settings.out, device)
    space = Workspace(settings.out, settings.resume)
    ranks.first(space.claim)
    try:
        with own_modes(device), naming_a_full_disk(space.root), Inputs(sources, settings, ranks, many) as inputs:
            if name_folders is not None:
                inputs.folders = dict(zip(inputs.all, name_folders(inputs), strict=True))
            job = _plan(settings, inputs, fitted)
            with one_job(job.size):
                results = _results(job, space, device, joins)
    except Exception:
        space.discard_if_unused()
        raise
    finally:
        space.release()
    remarks = merged({inputs.folders[item]: result.manifest.remarks for item, result in results.items()})
    if many and joins:
        mosaics = mosaics_of([result.grid(inputs.folders[item]) for item, result in results.items()])
        remarks += [Remark(text, Level.WARNING) for text in warnings_of_repeats(mosaics)]
    _warn(settings, inputs, remarks)
    return [results.get(item) or inputs.failed[item] for item in inputs.all]


def fit_only(sources: list[Any], settings: Settings, many: bool) -> Method:
    """The same run without its map step."""
    fitted = _fitted_before(settings)
    device = choose_device(settings.device, sources[0])
    with own_modes(device), Inputs(sources, settings, Ranks(False), many) as inputs:
        job = _plan(settings, inputs, fitted)
        with one_job(job.size), callbacks_of(settings, inputs) as callbacks:
            method, _, watch, solved = fit(job, Workspace(None, resume=False), device, callbacks)
            if watch.is_on:
                watch.show_last(method.model, method.E, solved.maps if solved else method(watch.pixels))
    of_reading = [remark for item in inputs.good for remark in remarks_on_reading(item)]
    _warn(settings, inputs, of_reading + method.account.remarks)
    return method


def prepare_reuse(source: Any, settings: Settings, fitted: Method) -> tuple[Method, Encoding, torch.dtype]:
    """What it takes to map pixels like this cube's: the method on its bands, and how its values are read."""
    device = torch.device("cpu")
    with own_modes(device), Inputs([source], settings, Ranks(False), many=False) as inputs:
        method = fit(plan_reuse(settings, inputs, fitted), Workspace(None, resume=False), device, []).method
    _warn(settings, inputs, remarks_on_reading(inputs.first))
    return method, inputs.first.encoding, inputs.dtype


def _fitted_before(settings: Settings) -> Method | None:
    return None if settings.unmixer is None else method_of(settings.unmixer, settings.own_model)


def _plan(settings: Settings, inputs: Inputs, fitted: Method | None) -> Job:
    return plan(settings, inputs) if fitted is None else plan_reuse(settings, inputs, fitted)


def _warn(settings: Settings, inputs: Inputs, remarks: Iterable[Remark]) -> None:
    texts = [f"Skipped: {error}" for error in inputs.failed.values()]
    if settings.reference is not None and settings.log_dir is None:
        texts.append("reference is only logged. Set log_dir too, or call torch_mlm.score on the result.")
    if inputs.ranks.rank == 0:
        for text in dict.fromkeys([*texts, *sentences(remarks, Level.WARNING)]):
            warn(text)


def _results(job: Job, space: Workspace, device: torch.device, joins: bool) -> dict[Input, ResultData]:
    inputs, ranks = job.inputs, job.inputs.ranks
    if space.root is None:
        return _fit_and_map(job, space, device, None, joins)
    identity = ranks.first(lambda: fingerprint(job))
    if ended := ranks.first(lambda: space.agree(identity)):
        inputs.set_aside(ended.get("failed") or {})
    else:
        _fit_and_map(job, space, device, identity, joins)
        if inputs.many and joins:
            ranks.first(partial(write_collection, space.root, [inputs.folders[item] for item in inputs.good]))
    hide = hiding_folders(item.label for item in inputs.failed)
    failures = {number: hide(error) for number, error in inputs.failures().items()}
    summary = RunSummary([inputs.folders[item] for item in inputs.good], failures, identity)
    ranks.first(lambda: space.finish(summary if inputs.many else None))
    stored = {item: store.read_result(space.root / inputs.folders[item]) for item in inputs.good}
    return {item: replace(result, own_model=job.method.own_model) for item, result in stored.items()}


def _fit_and_map(
    job: Job, space: Workspace, device: torch.device, identity: Content | None, joins: bool
) -> dict[Input, ResultData]:
    """Returns the results of a run in memory. Otherwise they are written."""
    inputs = job.inputs
    if job.settings.log_dir is not None:
        inputs.ranks.first(partial(space.make_folder, as_path(job.settings.log_dir)))
    with callbacks_of(job.settings, inputs) as callbacks:
        fitted = fit(job, space, device, callbacks)
        drifts = find_drift(fitted.method, inputs, between_dates=joins)
        methods = {item: on_own_bands(fitted.method, job, item) for item in inputs.good}
        cubes = {
            item: Maps(method, item, inputs, space, device, fitted.joint, fitted.solved, drifts.get(item))
            for item, method in methods.items()
        }
        _fill(cubes, inputs)
        if fitted.watch.is_on:
            _show_maps(fitted, [cubes[item] for item in inputs.good])
    if space.root is None:
        return _in_memory(job, cubes)
    _write(job, cubes, space, identity)
    return {}


def _fill(cubes: dict[Input, Maps], inputs: Inputs) -> None:
    pieces = {item: maps.share(inputs.ranks.first(maps.prepare)) for item, maps in cubes.items()}
    pixels = sum(len(rows) * item.columns for item in cubes for rows in pieces[item])
    with Progress("Mapping", pixels, quiet=inputs.ranks.rank > 0) as progress:
        for item, maps in cubes.items():
            inputs.each_rank(item, partial(maps.fill, pieces[item], progress))


def _show_maps(fitted: Fitted, cubes: list[Maps]) -> None:
    """The last step that the callbacks see has the delivered maps."""
    method, watch = fitted.method, fitted.watch
    assert watch.sample is not None
    index = watch.sample.index
    convergence = Convergence()
    tally = Tally()
    parts: dict[str, list[np.ndarray]] = {name: [] for name in method.unknown_shapes()}
    first_pixel = 0
    for cube in cubes:
        convergence.add(**vars(cube.convergence()))
        tally.add(cube.tally())
        next_first = first_pixel + cube.item.rows * cube.item.columns
        own = index[(index >= first_pixel) & (index < next_first)] - first_pixel
        for name, values in parts.items():
            values.append(values_at(cube.arrays[name], own))
        first_pixel = next_first
    maps = {name: torch.from_numpy(np.concatenate(values)) for name, values in parts.items()}
    if len(maps["abundances"]) == len(index):  # A cube may have failed since it was sampled.
        watch.history = ending_of(method, convergence, tally).history
        watch.show_last(method.model, method.E, maps)


def _in_memory(job: Job, cubes: dict[Input, Maps]) -> dict[Input, ResultData]:
    results = {}
    record = record_of(job, identity=None)
    for item in job.inputs.good:
        maps = cubes[item]
        arrays = {name: maps.arrays[name][:].reshape((*image, *tail)) for name, (image, tail) in maps.shapes.items()}
        with job.inputs.trying(item):
            results[item] = build_result(job, maps, arrays, record)
    return results


def _write(job: Job, cubes: dict[Input, Maps], space: Workspace, identity: Content | None) -> None:
    """The ranks share the cubes' exports and reports. A cube that has failed leaves no folder."""
    inputs = job.inputs
    ranks = inputs.ranks
    root = space.root
    assert root is not None
    record = record_of(job, identity)

    def write_own() -> dict[str, str]:
        for item in inputs.good[ranks.rank :: ranks.size]:
            maps = cubes[item]
            folder = root / maps.folder
            if not (folder / store.MANIFEST).exists():
                with inputs.trying(item):
                    arrays = {name: store.open_array(folder, name) for name in maps.shapes}
                    result = build_result(job, maps, arrays, record)
                    write_result(result, folder, streamed=maps.arrays, in_run=inputs.many)
        return inputs.failures()

    for failures in ranks.each(write_own):
        inputs.set_aside(failures)
    if ranks.rank == 0:
        for item in inputs.failed.keys() & cubes.keys():
            shutil.rmtree(root / cubes[item].folder, ignore_errors=True)
