"""What the default methods share: the fractions are those of a `Blend`, and not of one model."""

from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from ..._common.remarks import Topic
from ..._common.sample import some_rows
from ..._common.tensors import widest
from ..._models import Physics
from ..._models.hapke import ASSUMED_ANGLES
from ..._results.archive import Content
from ..._results.manifest import Learned
from ..._solvers.expansion import losses_at
from ..._solvers.problem import Convergence, Fit, Problem
from ..adapt import Adaptation
from ..gauge import unexplained
from ..inversion import Inversion
from ..options import MethodOptions
from ..records import Bands
from .learn import DRAFT, BlendTask, learn_blend, weigh_bands
from .weights import Blend, Candidate, Observations, WeighedFit, physics_in_words, weights_by_name

_JUDGED_PIXELS = 64  # They give the typical error to its one digit.
_BOUNCE_MAPS = ("probability_std", "probability_interval", "scattering_p_value")


class ModelWeighing(Inversion):
    """`endmembers` are the spectra as given. `model` and `E` are the heaviest candidate's, which a result shows."""

    blend: Blend
    _is_weighed = False  # Until it is, there is no `blend`.
    band_weights: Tensor | None

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__(options, model, bands)
        self.register_buffer("band_weights", None)

    # Fitting.

    def weigh_models(self, X: Tensor, task: BlendTask, content: Content | None = None) -> None:
        """Learn the blend for the endmembers, unless its `content` is at hand."""
        if self.options.weight_bands is not False:
            self._weigh_bands(X)
        if content is None:
            self.blend = learn_blend(self._scene(X), task)
        else:
            self.blend = Blend.from_content(content, self.bands.used_wavelengths)
        self._is_weighed = True
        self.model = self._lead.model
        if self._lead.is_adapted:
            self.unadapted = self.endmembers.detach().clone()
            self.materials = replace(self.materials, unused_bands=None)  # The given values there are no albedos.
        self._give_account()

    def _weigh_bands(self, X: Tensor) -> None:
        if self.options.weight_bands:
            self.measure_noise(X)
            weights = self.noise_for(X).weights
            self.band_weights = weights / weights.median()  # Under these, a residual keeps its size.
            return
        self.band_weights = weigh_bands(X, self.E, self.model)
        if self.band_weights is not None and (noisy := int((self.band_weights < 0.5).sum())):
            self.account.remarks.note(f"{noisy} bands are much noisier than the rest, and count for less.")

    def _give_account(self) -> None:
        account = self.account
        weights = weights_by_name(self.blend)
        account.evidence["model"] = [{"model": name, "weight": weight} for name, weight in weights.items()]
        if adaptation := self._adaptation():
            account.evidence["adapt"] = adaptation.evidence(self.materials.names)
        account.remarks.note(self._physics(), topic=Topic.PHYSICS)
        if self.model.name == "hapke" and self.options.hapke is None:
            account.remarks.note(ASSUMED_ANGLES)

    def _adaptation(self) -> Adaptation | None:
        """That of the heaviest candidate."""
        lead = self._lead
        if lead.scattering is None or lead.gain is None:
            return None
        return Adaptation(self.E, self.endmembers.detach().cpu().double(), lead.scattering, lead.gain)

    def _physics(self) -> str:
        adaptation = self._adaptation()
        if self.materials.held < self.m:
            return physics_in_words(self.blend)
        names = self.materials.classes or self.materials.names
        spectra = adaptation.changes(names) if adaptation else "The spectra were used as given."
        return f"{physics_in_words(self.blend)} {spectra}"

    def model_advice(self, X: Tensor) -> list[str]:
        return []

    @torch.no_grad()
    def gauge(self, X: Tensor) -> None:
        super().gauge(X)
        scene = self._scene(some_rows(X, _JUDGED_PIXELS).double())
        fractions = self.blend.fractions(scene, with_plausible=True, **DRAFT)
        members = self.class_members(scene.X)
        by_noise = self.blend.noise_factor * self._move_by_noise(scene, fractions)
        by_noise = by_noise if members is None else by_noise @ members.T
        self.account.error = float((self.blend.variance(fractions, members) + by_noise.square()).mean().sqrt())

    def _move_by_noise(self, scene: Observations, fractions: WeighedFit) -> Tensor:
        """(n, m): what a further draw of noise, as large as the residuals, does to the heaviest candidate."""
        z = fractions.answers[self.blend.lead].z
        size = (self._lead.problem(scene).spectra(z) - scene.X).square().mean(0).sqrt()
        noise = size * torch.randn(scene.X.shape, generator=torch.Generator().manual_seed(self.options.seed))
        return (self._lead.solve(scene._replace(X=scene.X + noise), **DRAFT).z - z)[:, : self.m]

    # Mapping.

    @property
    def _lead(self) -> Candidate:
        return self.blend.candidates[self.blend.lead]

    @property
    def E(self) -> Tensor:
        given = super().E
        return self._lead.spectra(given) if self._is_weighed else self.model.clip(given)

    def endmembers_for(self, X: Tensor) -> Tensor:
        return self._lead.spectra(super().endmembers_for(X))

    def _weights_for(self, X: Tensor) -> Tensor | None:
        return None if self.band_weights is None else self.band_weights.to(X.device, widest(X.device))

    def _scene(self, X: Tensor) -> Observations:
        given = super().endmembers_for(X)
        return Observations(X, given, self._weights_for(X), self.bands.used_wavelengths, self.options.max_per_pixel)

    def _fractions(self, X: Tensor, convergence: Convergence | None) -> WeighedFit:
        return self.blend.fractions(self._scene(X), self.options.uncertainty, convergence, **self.pixel_limits())

    def _lead_unknowns(self, fractions: WeighedFit) -> Tensor:
        """z of the heaviest model, with the blend's abundances."""
        own = fractions.answers[self.blend.lead].z[:, self.m : len(self.model.variables(self.m))]
        return torch.cat([fractions.abundances, own], 1)

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        blend = self.blend
        fractions = self._fractions(X, convergence if z is None else None)
        is_own_fit = z is None and blend.is_plain and self.band_weights is None
        if z is None:
            z = self._lead_unknowns(fractions)
        maps = self.named(z)
        if not self.model.traits.bounces:
            maps["probability"] = fractions.answers[blend.bouncing].z[:, self.m]
        problem = Problem(self.model, X, self.endmembers_for(X))
        if is_own_fit:
            squares = fractions.answers[blend.lead].loss
        else:
            squares = problem.loss(z) if z.requires_grad else losses_at(problem, z)
        maps["rmse"] = (squares / X.shape[1]).sqrt()
        with torch.no_grad():
            closest = torch.stack([squares, *fractions.plain_losses]).amin(0)
            maps["unexplained"] = unexplained(X, (closest / X.shape[1]).sqrt(), self.account.floor)
            if self.options.uncertainty:
                maps |= self._whole_uncertainty(X, z, fractions)
        return maps

    def likelihood(self, X: Tensor, at: Tensor | None, convergence: Convergence | None) -> Fit:
        """Of several candidates it is a quadratic, with the heaviest's curvature, and is always given at its peak."""
        if self.blend.is_plain:
            return super().likelihood(X, at, convergence)
        peak = self._lead_unknowns(self._fractions(X, convergence))
        fit = super().likelihood(X, peak, None)
        return fit._replace(z=peak, g=torch.zeros_like(fit.g))

    def _whole_uncertainty(self, X: Tensor, z: Tensor, fractions: WeighedFit) -> dict[str, Tensor]:
        """The noise's errors, and with them the candidates' disagreement."""
        maps = self.uncertainty(self.model, self.endmembers_for(X), X, z)
        std = maps["abundances_std"]
        A = z[:, : self.m].to(X).to(std)
        variance = self.blend.variance(fractions).to(std)
        maps["abundances_std"] = (self.blend.noise_factor * std).hypot(variance.sqrt())
        maps["abundances_interval"] = self._widened(maps["abundances_interval"], A, variance)
        if (members := self.class_members(A)) is not None:
            variance = self.blend.variance(fractions, members).to(std)
            maps["class_abundances_interval"] = self._widened(
                maps["class_abundances_interval"], A @ members.T, variance
            )
        if not self.model.traits.bounces:
            bouncing = self.blend.candidates[self.blend.bouncing]
            own_z = fractions.answers[self.blend.bouncing].z[:, : len(bouncing.model.variables(self.m))]
            of_bounces = self.uncertainty(bouncing.model, bouncing.spectra(self._scene(X).E), X, own_z)
            maps |= {name: of_bounces[name] for name in _BOUNCE_MAPS}
        return maps

    def _widened(self, interval: Tensor, estimate: Tensor, variance: Tensor) -> Tensor:
        """Each side of the noise's interval (n, materials, 2) grows by this further variance."""
        reach = NormalDist().inv_cdf((1 + self.options.confidence) / 2) * variance.sqrt().unsqueeze(2)
        sides = (self.blend.noise_factor * (interval - estimate.unsqueeze(2))).hypot(reach)
        wider = (estimate.unsqueeze(2) + sides * sides.new_tensor([-1, 1])).clamp(0, 1)
        return torch.stack([wider[..., 0].minimum(interval[..., 0]), wider[..., 1].maximum(interval[..., 1])], 2)

    @property
    def bytes_per_pixel(self) -> int:
        return len(self.blend.candidates) * super().bytes_per_pixel

    # What a result shows of it, and saving.

    def facts(self) -> Learned:
        return replace(super().facts(), physics=self._physics())

    def content(self) -> Content:
        return super().content() | {"blend": self.blend.content()}

    def restore(self, content: Content) -> None:
        super().restore(content)
        self.blend = Blend.from_content(content["blend"], self.bands.used_wavelengths)
        self._is_weighed = True
