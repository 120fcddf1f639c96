"""The fit step of a run: draw the sample that the method wants, fit it in view of the callbacks, and keep it."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch

from .._common.errors import InputError
from .._common.files import as_path
from .._common.sample import SIZE, Sample
from .._io.image import Input
from .._methods.base import Method
from .._methods.gauge import GAUGED_PIXELS
from .._methods.inversion import Inversion
from .._methods.records import Sampling
from .._methods.registry import from_content
from .._methods.watch import Callback, Watch
from .._results.archive import Content, pack, unpack
from .._results.score import Compared, require_same_pixels
from .._solvers.backend import LARGE_JOB, one_job
from .._solvers.pixels import MOST_STEPS
from .._solvers.problem import WatchedConvergence
from .inputs import Inputs, draw_sample, probed_sample
from .job import Job
from .maps import JointSolution, Solved, on_device
from .settings import Settings
from .smoother import Smoother
from .swept import SweptScene, SweptState
from .workspace import FITTED, Workspace

WATCHED_STAGE = "sample"
_VISIBLE_FALL = 1e-8  # Of the loss. The last few pixels may creep on for dozens of steps that no chart would show.


class Fitted(NamedTuple):
    method: Method
    joint: JointSolution | None  # What has the scene's unknowns, if its pixels are not solved one by one.
    watch: Watch
    solved: Solved | None = None  # The watched pixels, if the callbacks have seen them solved.


def fit(job: Job, space: Workspace, device: torch.device, callbacks: Sequence[Callback]) -> Fitted:
    """Every rank ends with the same method."""
    inputs = job.inputs
    if job.method.options.smoothness:
        inputs.require_images()
    sampling = job.method.sampling(job.given) if job.given else Sampling(SIZE, probed=GAUGED_PIXELS)
    watched = _drawn(job, sampling, inputs.good) if job.settings.is_watched else None
    watch = Watch(callbacks, watched, inputs.first.shape[:-1], quiet=inputs.ranks.rank > 0)

    if kept := inputs.ranks.first(lambda: space.fetch(FITTED)):
        method, state = _resume(job, space, unpack(kept))
    else:
        # What is learned must not depend on whether a callback had a larger sample drawn.
        probed = probed_sample(inputs, sampling.probed) if sampling.probed else None
        sample = probed or (None if inputs.many else watched) or _drawn(job, sampling, inputs.in_fixed_order)
        X = torch.from_numpy(sample.pixels)
        if sampling.sweeps:
            method, state = job.method, _fit_on_every_rank(job, X, watch, space, device)
        else:
            method, state = _fit_on_first_rank(job, X, watch), None
    inputs.restrict(method.bands.used)

    smoother = _smoother(method, job)
    if not kept and space.root is not None:
        slot = None if state is None else state.slot
        progress = {"method": method.content(), "slot": slot, "failed": inputs.failures()}
        inputs.ranks.first(lambda: space.keep(FITTED, pack(progress)))
    is_all_in_the_pixels = method.account.status is None
    solved = _solve_in_view(method, watch, device) if watch.is_on and is_all_in_the_pixels else None
    return Fitted(method, state or smoother, watch, solved)


def _solve_in_view(method: Method, watch: Watch, device: torch.device) -> Solved:
    """Map the watched pixels ahead of any others, and show the callbacks each point that their solve passed."""
    convergence = WatchedConvergence()
    maps = method(on_device(watch.pixels, device), None, convergence)
    limits = method.pixel_limits()
    before_last = limits.get("steps", MOST_STEPS) - 1
    passed = convergence.trail.points() if convergence.trail else ()  # A method may need no solver.
    steps = list(itertools.islice(passed, before_last))
    if limits.get("tol") == 0:  # The solver stops where nothing moves any more.
        steps += steps[-1:] * (before_last - len(steps))
    else:
        steps = steps[:1] + [(z, loss) for z, loss in steps[1:] if loss > (1 + _VISIBLE_FALL) * convergence.loss]

    watch.history = method.account.history
    for z, loss in steps:
        watch.record(WATCHED_STAGE, loss)
        watch.show(method.model, method.E, z[:, : len(method.model.variables(method.m))])
    watch.record(WATCHED_STAGE, convergence.loss)
    return Solved(watch.pixels, maps, convergence)


def _drawn(job: Job, sampling: Sampling, cubes: list[Input]) -> Sample:
    return draw_sample(job.inputs, cubes, sampling.size, job.method.options.seed, sampling.distinct)


def _fit_on_first_rank(job: Job, X: torch.Tensor, watch: Watch) -> Method:
    """The sample is small, so one rank does the work, on the CPU."""
    method = job.method
    given = job.given
    ranks = job.inputs.ranks
    if given is None:
        return method.for_scene(X)

    def learn() -> Content:
        # Short of a large job, whose kernels are loaded anyway, what is learned depends on the sample alone.
        with one_job(job.size if job.size >= LARGE_JOB else 0):
            method.fit(X, given, watch)
        return method.content()

    content = ranks.first(learn)
    return method if ranks.rank == 0 else from_content(content, method.own_model)


def _fit_on_every_rank(job: Job, X: torch.Tensor, watch: Watch, space: Workspace, device: torch.device) -> SweptState:
    assert job.given is not None
    scene = SweptScene(job.inputs, space, device, may_exceed_budget=job.settings.memory is None)
    job.given.scene = scene
    job.method.fit(X, job.given, watch)
    job.given.scene = None  # It may hold every pixel.
    return scene.state


def _resume(job: Job, space: Workspace, kept: Content) -> tuple[Method, SweptState | None]:
    job.inputs.set_aside(kept["failed"])
    method = from_content(kept["method"], job.method.own_model)
    if kept["slot"] is None:
        return method, None
    state = SweptState(job.inputs, space, method.m, kept["slot"])
    job.inputs.ranks.first(state.require)
    return method, state


def _smoother(method: Method, job: Job) -> Smoother | None:
    """Smoothing needs each pixel's neighbours, so its prior is measured on the images, and not on the sample."""
    if not method.options.smoothness:
        return None
    assert isinstance(method, Inversion)
    smoother = Smoother(method, job.inputs)
    if method.prior is None:
        method.prior = smoother.choose_prior()
    return smoother


def _reference_of(given: object, inputs: Inputs) -> Compared | None:
    """The user's reference on the used bands, checked against the cubes. For several, it lists all their pixels."""
    if given is None:
        return None
    bands = len(inputs.used)
    image = (inputs.pixels,) if len(inputs.good) > 1 else inputs.first.shape[:-1]
    E, A, P, is_from_file = Compared.of_reference(given, bands, image)
    if (E is None and A is None) or (E is not None and E.shape[1:] != (bands,)):
        raise InputError(
            f"reference needs endmembers of shape (m, {bands}), but has {E if E is None else (*E.shape,)}."
        )
    if len(inputs.good) > 1:
        A, P = None if A is None else A.flatten(0, -2), None if P is None else P.flatten()
    if A is not None:
        require_same_pixels(image, A.shape[:-1], "abundances")
    if P is not None:
        require_same_pixels(image, P.shape, "probabilities")
    return Compared(None if E is None else E[:, torch.from_numpy(inputs.used)], A, P, is_from_file)


@contextmanager
def callbacks_of(settings: Settings, inputs: Inputs) -> Iterator[list[Callback]]:
    """Only the first rank has any."""
    reference = _reference_of(settings.reference, inputs)
    if inputs.ranks.rank > 0:
        yield []
        return
    own = [] if settings.callback is None else [settings.callback]
    if settings.log_dir is None:
        yield own
        return

    from pytorch_lightning.loggers import TensorBoardLogger

    from ..lightning import LogPictures, LogScores

    logger = TensorBoardLogger(as_path(settings.log_dir), name="", default_hp_metric=False)
    try:
        yield [LogScores(reference, logger=logger), LogPictures(reference, logger=logger), *own]
    finally:
        logger.finalize("success")
