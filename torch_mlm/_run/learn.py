"""What a run learns from a sample of its pixels before it maps them all."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._math.hapke import to_reflectance
from .._math.scores import angles
from .._model import MultilinearMixture
from .._optim.count import count_endmembers
from .._optim.gauss_newton import GaussNewton, fit_pixels
from .._optim.material_search import MaterialSearch
from .._optim.sample import Sample
from .._optim.uncertainty import drift_of, endmember_deviations, estimate_noise
from .drive import Course, drive, is_watched
from .job import Job

TRACED = 128  # With known spectra and no log, `history` follows at most this many pixels.
_TENSORS = ("E", "variances", "misfit", "deviations", "drift", "prior")


@dataclass
class Learned:
    """Tensors are float64 on the CPU, over the used bands. It is saved as JSON, to resume from."""

    E: Tensor  # reflectance, rounded as the result will hold it
    history: list[dict[str, Any]]
    status: str
    kind: str
    reason: str
    warnings: list[str] = field(default_factory=list)
    evidence: list[dict[str, float]] | None = None
    variances: Tensor | None = None
    misfit: Tensor | None = None
    deviations: Tensor | None = None
    drift: Tensor | None = None
    prior: Tensor | None = None
    slot: int | None = None  # where the paper's solver left A and P

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Learned":
        values = {f.name: saved[f.name] for f in fields(cls)}
        values |= {k: torch.tensor(values[k], dtype=torch.float64) for k in _TENSORS if values[k] is not None}
        return cls(**values)


def settle_count(job: Job, sample: Sample) -> tuple[int, list[dict[str, float]] | None, list[str]]:
    """The number of endmembers, with the evidence and any warning if it had to be estimated."""
    m, evidence, warnings = job.m, None, []
    if m is None:
        if min(sample.pixels.shape) < 4 or len(sample.pixels) < 30:
            raise ValueError(
                "There are too few pixels or bands to estimate the number of materials. Set -n (n_endmembers=)."
            )
        X = job.working(sample.pixels)
        m, evidence, sure = count_endmembers(X, X[:0], job.settings.is_linear, job.settings.seed)
        if not sure:
            errors = ", ".join(f"{row['count']}: {row['rmse']:.2g}" for row in evidence)
            warnings.append(
                f"The number of materials is not well determined, and {m} is an estimate. The error left by each count "
                f"is {errors}. Set -n (n_endmembers=) to try another."
            )
    if job.blind:
        marks = (sample.pixels[:, :: sample.pixels.shape[1] // 16 + 1] * 1.0).astype(float)
        few = len(np.unique(marks @ np.sqrt(np.arange(2, marks.shape[1] + 2)))) < m - job.held
        if few and (count := len(np.unique(sample.pixels, axis=0))) < m - job.held:
            raise ValueError(
                f"{m - job.held} endmembers cannot be learned from {count} distinct pixels. Ask for fewer."
            )
    return m, evidence, warnings


def given_spectra(job: Job) -> Tensor:
    """On the used bands, rounded as the result will hold them, in float64."""
    return job.working(torch.from_numpy(job.given[:, job.inputs.used]).to(job.inputs.dtype).double())


def conclude(job: Job, E: Tensor, course: Course, kind: str, reason: str) -> Learned:
    """From the solver's E."""
    reflectance = to_reflectance(E.detach().double(), job.settings.hapke).cpu().clamp(0, 1)
    reflectance[: job.held] = torch.from_numpy(job.given[: job.held, job.inputs.used])
    learned = Learned(reflectance.to(job.inputs.dtype).double(), course.history, str(course.status), kind, reason)
    apart = angles(learned.E.unsqueeze(1), learned.E).rad2deg().tolist()
    for k in range(job.held, len(E)):
        for other in (other for other in range(k) if apart[k][other] < 1):
            learned.warnings.append(
                f"Endmembers {other + 1} and {k + 1} are nearly the same, {apart[k][other]:.2f}° apart. Try fewer."
            )
    if len(E) + (not job.settings.is_linear) + job.settings.illumination > E.shape[1] + 1:
        learned.warnings.append(
            f"{E.shape[1]} bands cannot determine the abundances of {len(E)} endmembers. Use fewer."
        )
    return learned


def learn(job: Job, sample: Sample) -> Learned:
    """The method "auto", on one rank."""
    settings, (m, evidence, warnings), given = job.settings, settle_count(job, sample), given_spectra(job)
    X = job.working(sample.pixels)
    rows = slice(None, None, 1 if job.blind or is_watched(job) else len(X) // TRACED + 1)
    E = torch.cat([given, given.new_zeros(m - len(given), given.shape[1])])
    model = MultilinearMixture(E, E.new_full((len(X[rows]), m), 1 / m))
    model.P.requires_grad_(not settings.is_linear)
    options: dict[str, Any] = {} if settings.tol is None else {"tol": settings.tol}
    finding = None
    if job.blind:
        model.A.requires_grad_(is_watched(job))
        search = MaterialSearch(model, X, started=len(given), held=job.held, seed=settings.seed, **options)
        course, finding = drive(job, search, sample.index, 1000, Course()), search._finding
        kind, reason = search.kind or "unfinished", search.reason or "The search was stopped before it chose."
        warnings += search.warnings
    else:
        fit_pixels(model, X[rows], 0, cold=True)  # The start that the maps' pixels get too.
        solver = GaussNewton(model, X[rows], negative_probability=settings.negative_probability, **options)
        course, kind, reason = drive(job, solver, sample.index[rows], 200, Course()), "given", "The spectra were given."
    learned = conclude(job, model.E, course, kind, reason)
    learned.evidence, learned.warnings = evidence, warnings + learned.warnings
    if settings.needs_noise:
        E, bounds = job.working(learned.E), job.bounds(m)
        noise = estimate_noise(X, E, bounds)
        learned.variances, learned.misfit = noise.variances.cpu(), noise.misfit.cpu()
        if settings.uncertainty and finding is not None:
            deviations = endmember_deviations(X, finding, E, noise, job.held, settings.seed)
            learned.deviations = (
                to_reflectance(E + deviations, settings.hapke) - to_reflectance(E, settings.hapke)
            ).cpu()
            learned.drift = drift_of(X, E, deviations, noise, bounds).cpu()
    return learned
