"""The course of a run: check, learn, map, write."""

import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist

from .. import _store
from .._io.image import Input
from .._math.sample import SIZE, Sample
from .._math.tensors import host_default
from .._models.describe import restore
from .._output.folder import write
from .._paths import as_path
from .._ranks import Ranks
from .._result import Result, load
from .._settings import Settings
from .._solve.problem import Convergence
from .descent import descend, require_state
from .describe import build_result, ending, match_input, with_model
from .job import Job
from .learn import learn
from .learned import Learned
from .log import Log, is_watched, reference_of
from .mapper import Mapper
from .mapping import Maps
from .progress import Progress
from .record import fingerprint
from .verdict import CHECKED
from .workspace import Workspace


def _ranks(settings: Settings) -> Ranks:
    """Processes share a run that has a folder. Under torchrun they are joined here, unless the caller has done so."""
    if settings.out is None or not dist.is_available():
        return Ranks(False)
    if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ:
        # Ranks say little but objects and small sums, for which gloo does. NCCL takes any sums that are on a GPU.
        on_gpu = str(settings.device).startswith("cuda") and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo")
    ranks = Ranks(dist.is_initialized())
    if len(set(ranks.gather(os.path.abspath(settings.out)))) > 1:
        raise ValueError("The processes share one run, so all need the same out, on a file system that they share.")
    return ranks


@contextmanager
def _own_modes() -> Iterator[None]:
    """Whatever grad, inference or autocast mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), host_default():
        yield


def run(sources: list[Any], settings: Settings, many: bool) -> list[Result | Exception]:
    if settings.reference is not None and settings.log_dir is None:
        warnings.warn("reference is only logged. Set log_dir too, or call torch_mlm.score on the result.", stacklevel=3)
    ranks, space = _ranks(settings), Workspace(settings.out, settings.resume)
    ranks.first(space.claim)
    try:
        with _own_modes(), ExitStack() as handles:
            job = Job(sources, settings, ranks, many, handles)
            reference_of(job)
            if settings.log_dir is not None:
                ranks.first(lambda: space.make_folder(as_path(settings.log_dir)))
            results = _work(job, space)
    except Exception:
        space.discard_if_unused()
        raise
    finally:
        space.release()
    remarks = [f"Skipped: {error}" for error in job.inputs.failed.values()]
    for remark in dict.fromkeys(remarks + [text for result in results.values() for text in result.warnings]):
        if ranks.rank == 0:
            warnings.warn(remark, stacklevel=3)
    return [
        match_input(results[item], item.source, settings.band_axis) if item in results else job.inputs.failed[item]
        for item in job.inputs.all
    ]


def _work(job: Job, space: Workspace) -> dict[Input, Result]:
    ranks, inputs, root = job.ranks, job.inputs, space.root
    identity = None if root is None else ranks.first(lambda: fingerprint(job))
    folders = inputs.folders() if inputs.many else {inputs.all[0]: ""}
    ended = ranks.first(lambda: space.agree(identity or {}))
    for number, message in ((ended or {}).get("failed") or ranks.first(lambda: space.recall("failed")) or {}).items():
        inputs.failed.setdefault(inputs.all[int(number)], ValueError(message))
    results = {} if ended else _learn_and_map(job, space, folders, identity)
    if root is None:
        return results
    summary = {"results": [folders[item] for item in inputs.good], "failed": _failures(job), "job": identity}
    ranks.first(lambda: space.finish(summary if inputs.many else None))
    return {item: with_model(load(root / folders[item]), job) for item in inputs.good}


def _failures(job: Job) -> dict[int, str]:
    return {job.inputs.all.index(item): str(error) for item, error in job.inputs.failed.items()}


def _learn_and_map(job: Job, space: Workspace, folders: dict[Input, str], identity: Any) -> dict[Input, Result]:
    sample = job.sample() if job.settings.log_dir is not None else None
    log = Log(job, sample) if sample is not None and is_watched(job) else None
    try:
        mapper = _learn(job, space, sample, log)
        maps = {item: Maps(mapper, space, item, folders[item]) for item in job.inputs.good}
        results = _map(job, space, maps, identity)
        if log:
            _log_maps(log, mapper, [maps[item] for item in job.inputs.good])
        return results
    finally:
        if log:
            log.close()


def _learn(job: Job, space: Workspace, sample: Sample | None, log: Log | None) -> Mapper:
    ranks, settings = job.ranks, job.settings
    if saved := ranks.first(lambda: space.recall("learned")):
        learned = Learned.restore(saved, job)
        if (slot := learned.slot) is not None:
            ranks.first(lambda: require_state(job, space, len(learned.E), slot))
    elif settings.method == "bcd":
        learned = descend(job, space, sample or job.sample(), log)
    else:
        # With known spectra nothing may depend on whether a log drew a sample.
        whole = job.blind or settings.select is not None  # A rare material may lie between the probed rows.
        few = (sample or job.sample()) if whole else job.probed(SIZE if settings.needs_pixels else CHECKED)
        learned = ranks.first(lambda: learn(job, few, log))
    job.model = job.model if learned.model is None else restore(learned.model)
    mapper = Mapper(job, learned)
    if not saved:
        learned.prior = mapper.smoother.choose_prior() if settings.smoothness else None
        ranks.first(lambda: space.remember("failed", _failures(job)))
        ranks.first(lambda: space.remember("learned", learned.saved()))
    return mapper


def _log_maps(log: Log, mapper: Mapper, cubes: list[Maps]) -> None:
    """The last step shows the delivered maps. With known spectra, the steps before it are those of the same solve."""
    convergence, parts, first, index = Convergence(), [], 0, log.sample.index
    for cube in cubes:
        convergence.add(**vars(cube.convergence()))
        last = first + cube.item.rows * cube.item.columns
        if len(own := index[(index >= first) & (index < last)] - first):
            parts.append(cube.unknowns_at(own))
        first = last
    history, z = ending(mapper.job, mapper.learned, convergence, first)[0], torch.cat(parts)
    for step, entry in enumerate(history[:-1] if mapper.learned.status is None else [], 1):
        log.show(step, entry, mapper.model, mapper.E, mapper.solve(log.X, steps=step).z)
    if history and len(z) == len(index):  # A cube may have failed since it was sampled.
        log.show(len(history), history[-1], mapper.model, mapper.E, z, last=True)


def _map(job: Job, space: Workspace, maps: dict[Input, Maps], identity: Any) -> dict[Input, Result]:
    ranks, inputs, root = job.ranks, job.inputs, space.root
    left = {item: maps[item].share(ranks.first(maps[item].prepare)) for item in maps}
    with Progress("Mapping", sum(len(rows) * item.columns for item in left for rows in left[item]), ranks) as progress:
        for item in maps:
            inputs.attempt(item, lambda: ranks.each(lambda: maps[item].fill(left[item], progress)))  # noqa: B023
    results: dict[Input, Result] = {}

    def finish(cube: Maps) -> None:
        if root is None:
            arrays = {
                name: cube.arrays[name][:].reshape((*image, *tail)) for name, (image, tail) in cube.shapes.items()
            }
            results[cube.item] = build_result(cube, arrays, identity)
        elif not (root / cube.folder / _store.MANIFEST).exists():
            arrays = {name: _store.open_array(root / cube.folder, name) for name in cube.shapes}
            write(build_result(cube, arrays, identity), root / cube.folder, streamed=cube.arrays)

    def finish_mine() -> dict[int, str]:
        for item in inputs.good[ranks.rank :: ranks.size]:
            inputs.attempt(item, lambda: finish(maps[item]))  # noqa: B023
        return _failures(job)

    for failures in ranks.each(finish_mine):
        for number, message in failures.items():
            inputs.failed.setdefault(inputs.all[number], ValueError(message))
    for item in inputs.failed.keys() & maps.keys() if root is not None and ranks.rank == 0 else ():
        shutil.rmtree(root / maps[item].folder, ignore_errors=True)  # type: ignore[operator]
    return results
