"""What a run has learned before it maps its pixels, in a form to resume from."""

from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from .._io.errors import flag
from .._solve.noise import Noise
from .given import brightness_warnings
from .job import Job
from .verdict import CHECKED, better_model, noise_floor

_TENSORS = ("E", "banded", "growth", "deviations", "drift", "prior")


@dataclass
class Learned:
    """Tensors are float64 on the CPU, over the used bands. It is saved as JSON, to resume from."""

    E: Tensor  # reflectance, rounded as the result will hold it
    history: list[dict[str, Any]]
    status: str | None  # None where the mapped pixels alone decide
    kind: str
    reason: str
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    evidence: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    model: dict[str, Any] | None = None  # where the data chose it
    banded: Tensor | None = None  # with `growth`, the `Noise`
    growth: Tensor | None = None
    deviations: Tensor | None = None
    drift: Tensor | None = None
    prior: Tensor | None = None
    slot: int | None = None  # where the paper's solver left A and P
    kept: list[int] | None = None  # the rows of the given spectra that were selected
    cover: dict[str, Any] | None = None  # the `state_dict` of a `CoverNetwork`
    signal: float = 0.0  # the pixels' root mean square
    floor: float = 0.0  # the RMSE that noise alone would leave
    advice: list[str] = field(default_factory=list)  # for the verdict

    def gauge(self, job: Job, X: Tensor) -> None:
        """Measure what the verdict compares the fit with, and look for what else it should say."""
        few, (m, bands) = X[:: len(X) // CHECKED + 1], self.E.shape
        self.signal, self.floor = float(few.double().square().mean().sqrt()), noise_floor(few, m)
        if self.cover is None and min(m, job.settings.max_per_pixel or m) + len(job.model.unknowns) > bands + 1:
            self.advice.append(
                f"{bands} bands cannot determine the abundances of {m} endmembers, however close the fit. Use "
                f"fewer, or set {flag('select')}."
            )
            self.warnings.append(self.advice[-1])
        if job.blind and len(X) < 10 * (m - job.held):
            self.advice.append(
                f"{len(X)} pixels are too few to learn {m - job.held} spectra reliably. Give more pixels, or "
                "known spectra."
            )
        if not job.blind:
            self.warnings += brightness_warnings(self.E.numpy(), X[:: len(X) // 2000 + 1].numpy())
            if self.cover is None and not (job.settings.chooses_model or job.calibration):
                self.advice += filter(None, [better_model(few, self.E, job.model, self.floor, job.settings.hapke)])

    @property
    def noise(self) -> Noise | None:
        return None if self.banded is None or self.growth is None else Noise(self.banded, self.growth)

    def saved(self) -> dict[str, Any]:
        """Without the spectra, where they are the whole library's."""
        return vars(self) | ({"E": None} if self.kind == "given" and self.kept is None else {})

    @classmethod
    def restore(cls, saved: dict[str, Any], job: Job) -> "Learned":
        values = {f.name: saved[f.name] for f in fields(cls)}
        values |= {k: torch.tensor(values[k], dtype=torch.float64) for k in _TENSORS if values[k] is not None}
        values["E"] = given_spectra(job) if values["E"] is None else values["E"]
        return cls(**values)


def given_spectra(job: Job) -> Tensor:
    """On the used bands, rounded as the result will hold them, in float64."""
    return torch.from_numpy(job.given[:, job.inputs.used]).to(job.inputs.dtype).double()
