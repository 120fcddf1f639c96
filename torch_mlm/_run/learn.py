"""Learning from a sample of the pixels: the count, the model, the spectra and the noise."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._choice import PIXELS, Trial, choose_model, rivals, trial_of
from .._finders.base import Task
from .._finders.count import count_endmembers
from .._finders.material_search import MaterialSearch
from .._finders.survey import hull_for
from .._kernels.compile import serial_torch
from .._math.sample import Sample
from .._math.scores import angles
from .._model import MultilinearMixture
from .._models import Physics
from .._models.describe import describe
from .._selection.cover import train_cover
from .._selection.scene import select
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .._status import Status
from .._uncertainty.assess import drift_of, endmember_deviations, estimate_noise
from .drive import Trace, drive
from .job import ASSUMED_ANGLES, Job
from .learned import Learned, given_spectra
from .log import Log

_SEARCHED = 1_700_000  # The search holds several matrices of each pixel's unknowns, with so many values in each.


def settle_count(job: Job, sample: Sample) -> tuple[int, dict[str, Any], list[str]]:
    """The number of endmembers, with the evidence and any warning if it had to be estimated."""
    m, evidence, warnings = job.m, {}, []
    if m is None:
        if min(sample.pixels.shape) < 4 or len(sample.pixels) < 30:
            raise ValueError(
                "There are too few pixels or bands to estimate the number of materials. Set -n (n_endmembers=)."
            )
        X = job.model.lift(torch.from_numpy(sample.pixels))
        m, evidence["count"], sure = count_endmembers(X, job.model.lifted, job.settings.seed)
        if not sure:
            warnings.append(
                f"The number of materials is not sharply defined in this scene, and {m} is an estimate. The "
                "evidence is in the report. Set -n (n_endmembers=) to try another."
            )
    if job.blind:
        marks = (sample.pixels[:, :: sample.pixels.shape[1] // 16 + 1] * 1.0).astype(float)
        few = len(np.unique(marks @ np.sqrt(np.arange(2, marks.shape[1] + 2)))) < m - job.held
        if few and (count := len(np.unique(sample.pixels, axis=0))) < m - job.held:
            raise ValueError(
                f"{m - job.held} endmembers cannot be learned from {count} distinct pixels. Ask for fewer."
            )
    return m, evidence, warnings


def conclude(job: Job, E: Tensor, trace: Trace, kind: str, reason: str) -> Learned:
    """From the solver's E."""
    reflectance = E.detach().cpu().double().clamp(0, 1)
    reflectance[: job.held] = torch.from_numpy(job.given[: job.held, job.inputs.used])
    learned = Learned(reflectance.to(job.inputs.dtype).double(), trace.history, trace.status, kind, reason)
    apart = angles(learned.E[job.held :].unsqueeze(1), learned.E).rad2deg().tolist()
    for k, row in enumerate(apart, job.held):
        for other in (other for other in range(k) if row[other] < 1):
            learned.warnings.append(
                f"Endmembers {other + 1} and {k + 1} are nearly the same, {row[other]:.2f}° apart. Try fewer."
            )
    return learned


def _task(job: Job, m: int, model: Physics) -> Task:
    return Task(m, given_spectra(job), job.held, model, torch.Generator().manual_seed(job.settings.seed), 1e-4)


def _settle_model(job: Job, sample: Sample, m: int, given: Tensor) -> tuple[list[dict[str, Any]], list[str]]:
    """Set the job's model by the data. Returns the evidence, and notes."""
    settings, pixels = job.settings, torch.from_numpy(sample.pixels)
    X = pixels[:: -(-len(pixels) // PIXELS)].double()

    def attempt(model: Physics) -> Trial:
        if not job.blind:
            return trial_of(model, X, given, solve_pixels(Problem(model, X, given), steps=40, tol=1e-5).z)
        return trial_of(model, X, *hull_for(pixels, X, _task(job, m, model)), constrained=False)

    models = rivals(m, settings.hapke, settings.illumination, settings.negative_probability)
    job.model, evidence = choose_model(X, m, models, attempt)
    lit = " with an illumination factor" * (job.model.unlit.name == job.model.name and job.model.unlit is not job.model)
    notes = [f"The model {job.model.name}{lit} was chosen, as the simplest that {len(X)} pixels do not reject."]
    if settings.hapke is None:
        notes.append(ASSUMED_ANGLES)
    return evidence, notes


def _learn_cover(job: Job, X: Tensor, library: Tensor) -> Learned:
    assert job.known and job.known.classes
    names = list(dict.fromkeys(job.known.classes))
    classes = torch.tensor([names.index(name) for name in job.known.classes])
    E = torch.stack([library[classes == k].mean(0) for k in range(len(names))]).to(job.inputs.dtype).double()
    reason = (
        "Each is the mean of a class. The fractions come from a network that learned on mixtures of all "
        f"{len(library)} spectra."
    )
    learned = Learned(E, [], Status.CONVERGED.value, "classes", reason)
    cover, losses = train_cover(X, library, classes, job.settings.confidence, job.settings.seed)
    learned.cover = {name: values.tolist() for name, values in cover.state_dict().items()}
    learned.history = [{"stage": "cover", "objective": loss} for loss in losses]
    learned.gauge(job, X)
    return learned


@serial_torch()
def learn(job: Job, sample: Sample, log: Log | None) -> Learned:
    """The method "auto", on one rank, and on the CPU: the sample is small, and the work is serial."""
    settings, (m, evidence, warnings), given = job.settings, settle_count(job, sample), given_spectra(job)
    notes: list[str] = []
    kept = None
    if settings.method == "cover":
        return _learn_cover(job, torch.from_numpy(sample.pixels), given)
    if settings.select is not None:
        wanted, wavelengths = None if settings.select == "auto" else settings.select, job.wavelengths
        kept, reason = select(torch.from_numpy(sample.pixels), given, job.model, wanted, wavelengths, settings.seed)
        given, m = given[kept], len(kept)
        job.check_size(m)
    if settings.chooses_model:
        evidence["model"], notes = _settle_model(job, sample, m, given)
    X, model, finding = torch.from_numpy(sample.pixels), job.model, None
    if job.blind:
        if len(X) > (most := _SEARCHED // (m + 1) ** 2 + 20 * m):
            X = X[torch.linspace(0, len(X) - 1, most).long()]
        E = torch.cat([given, given.new_zeros(m - len(given), given.shape[1])])
        mixture, trace = MultilinearMixture(E, E.new_full((len(X), m), 1 / m), model=model), Trace()
        mixture.A.requires_grad_(log is not None)
        options: dict[str, Any] = {} if settings.tol is None else {"tol": settings.tol}
        search = MaterialSearch(
            mixture, X, started=len(given), held=job.held, seed=settings.seed, finder=settings.finder, **options
        )

        def show() -> None:
            if log:
                z = model.join(mixture.A, mixture.unknowns)
                z = z if len(z) == len(log.X) else solve_pixels(Problem(model, log.X.cpu(), mixture.E), steps=10).z
                log.show(search.steps, trace.history[-1], model, mixture.E, z)

        drive(job, search, trace, show)
        kind, reason = search.kind or "unfinished", search.reason or "The search was stopped before it chose."
        learned, finding = conclude(job, mixture.E, trace, kind, reason), search.finding
        if finding:
            evidence["finder"], warnings, notes = finding.candidates, warnings + finding.warnings, notes + finding.notes
    else:
        learned = Learned(given, [], None, "given", "The spectra were given." if kept is None else reason, kept=kept)
    learned.evidence, learned.warnings, learned.notes = evidence, warnings + learned.warnings, notes
    learned.gauge(job, X)
    learned.model = describe(model) if settings.chooses_model else None
    if settings.needs_noise:
        noise = estimate_noise(X, learned.E, model)
        # As a typical pixel has it, so that the result's noise is in reflectance.
        usual = noise.gain(X).mean().double()
        learned.banded, learned.growth = noise.banded * usual, noise.growth / usual
        if settings.uncertainty and finding is not None:
            lifted = model.lift(learned.E)
            moves = endmember_deviations(model.lift(X), replace(finding, E=lifted), _task(job, m, model.lifted))
            learned.deviations = model.lower(lifted + moves) - model.lower(lifted)
            learned.drift = drift_of(X, learned.E, learned.deviations, noise, model)
    return learned
