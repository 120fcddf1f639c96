"""The fit step of a run: draw the sample that the method wants, fit it, and keep it for a resumed run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from .._archive import pack, unpack
from .._backend import LARGE_JOB, one_job
from .._io.image import Input
from .._map.maps import JointSolution
from .._map.smoother import Smoother
from .._map.swept import SweptScene, SweptState
from .._map.workspace import FITTED, Workspace
from .._math.sample import SIZE, Sample
from .._methods import Method
from .._methods.file import from_content, own_model_of
from .._methods.gauge import GAUGED_PIXELS
from .._methods.inversion import Inversion
from .._methods.records import Sampling
from .._methods.watch import Callback, Watch
from .._read.sampling import draw_sample, probed_sample
from .job import Job


class Fitted(NamedTuple):
    method: Method
    joint: JointSolution | None  # What has the scene's unknowns, if its pixels are not solved one by one.
    watch: Watch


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
    return Fitted(method, state or smoother, watch)


def _drawn(job: Job, sampling: Sampling, cubes: list[Input]) -> Sample:
    return draw_sample(job.inputs, cubes, sampling.size, job.method.options.seed, sampling.distinct)


def _fit_on_first_rank(job: Job, X: torch.Tensor, watch: Watch) -> Method:
    """The sample is small, so one rank does the work, on the CPU."""
    method = job.method
    given = job.given
    ranks = job.inputs.ranks
    if given is None:
        return method.for_scene(X)

    def learn() -> dict[str, Any]:
        # Short of a large job, whose kernels are loaded anyway, what is learned depends on the sample alone.
        with one_job(job.size if job.size >= LARGE_JOB else 0):
            method.fit(X, given, watch)
        return method.content()

    content = ranks.first(learn)
    return method if ranks.rank == 0 else from_content(content, own_model_of(method))


def _fit_on_every_rank(job: Job, X: torch.Tensor, watch: Watch, space: Workspace, device: torch.device) -> SweptState:
    assert job.given is not None
    scene = SweptScene(job.inputs, space, device, may_exceed_budget=job.settings.memory is None)
    job.given.scene = scene
    job.method.fit(X, job.given, watch)
    job.given.scene = None  # It may hold every pixel.
    return scene.state


def _resume(job: Job, space: Workspace, kept: dict[str, Any]) -> tuple[Method, SweptState | None]:
    job.inputs.set_aside(kept["failed"])
    method = from_content(kept["method"], own_model_of(job.method))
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
