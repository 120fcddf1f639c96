"""Some or all of the endmembers are found in the pixels, by `MaterialSearch`."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._common.sample import evenly
from ..._model import MultilinearMixture
from ..._models import Physics
from ..._models.hapke import ASSUMED_ANGLES
from ..._solvers.intervals.assess import drift_of
from ..._solvers.threads import serial_torch
from ..adapt import adapt_found
from ..blend.learn import BlendTask
from ..blend.method import ModelWeighing
from ..choice import PIXELS, rivals, simplest_model, trial_of
from ..gauge import title_of
from ..inversion import Inversion
from ..options import KNOWN_SPECTRA, MODEL, NOISE, STEPS, MethodOptions
from ..records import Bands, Given, Sampling
from ..watch import Watch
from .base import FoundSpectra, SearchTask
from .deviations import endmember_deviations
from .found import accept_endmembers, max_steps_of, settle_count, tolerance_of
from .optimizer import MaterialSearch
from .survey import hull_for

_SEARCHED_VALUES = 1_700_000  # The search holds several matrices of each pixel's unknowns, with so many values in all.
_SEARCHED_FOR_EACH = 20  # However many endmembers there are, it has so many pixels to each.
_ROUGH_TOLERANCE = 1e-4  # For the fits that only compare models, or measure how the endmembers vary.


class Blind(Inversion):
    """`max_steps` and `tol` limit the search. The pixels are always solved to the end."""

    name = "blind"
    takes = (*KNOWN_SPECTRA, "init", "names_from", "finder", "adapt", "max_per_pixel", *MODEL, *STEPS, *NOISE)
    refusal = "{} is for spectra that are all given, and learns no further ones. Leave out n_endmembers and init."
    finds_spectra = True
    deviations: Tensor | None  # (draws, m, bands), whose squares sum to the endmembers' squared error

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__(options, model, bands)
        self.register_buffer("deviations", None)

    def sampling(self, given: Given) -> Sampling:
        return super().sampling(given)._replace(distinct=True)

    def fit(self, X: Tensor, given: Given, watch: Watch) -> None:
        with serial_torch():  # The sample is small, and the search is a long chain of small operations.
            super().fit(X, given, watch)

    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        m = settle_count(X, given, self.model, self.options.seed, self.account)
        self.check_size(m)
        if self.options.chooses_model:
            self._choose_model(X, m, given)
        searched = _thinned(X, _SEARCHED_VALUES // (m + 1) ** 2 + _SEARCHED_FOR_EACH * m)
        finding = self._search(searched, m, given, watch)
        if self.options.adapt:
            show = partial(self.show_adapting, watch)
            self.take_adaptation(adapt_found(searched, self.E, given.known.held, self.model, show), given.dtype)
        if self.options.uncertainty and finding is not None:
            self.deviations = self._measure_errors(searched, finding, given)
        self.fit_model(searched)
        if self.options.needs_noise:
            noise = self.measure_noise(searched)
            if self.deviations is not None:
                self.drift = drift_of(searched, self.E, self.deviations, noise, self.model)

    def fit_model(self, X: Tensor) -> None:
        """The pixels are mapped by the model that the search had."""

    def _choose_model(self, X: Tensor, m: int, given: Given) -> None:
        """Take the simplest model that the sample does not reject."""
        options = self.options
        few = X[evenly(len(X), PIXELS)].double()
        models = rivals(
            m, options.hapke, options.illumination, options.negative_probability, self.bands.used_wavelengths
        )
        trials = [
            trial_of(model, few, *hull_for(X, few, self._task(m, given, model)), constrained=False) for model in models
        ]
        chosen, self.account.evidence["model"] = simplest_model(few, m, trials)
        self.model = models[chosen]
        self.account.remarks.note(
            f"The model {title_of(self.model)} was chosen, as the simplest that {len(few)} pixels do not reject."
        )
        if options.hapke is None:
            self.account.remarks.note(ASSUMED_ANGLES)

    def _search(self, X: Tensor, m: int, given: Given, watch: Watch) -> FoundSpectra | None:
        """Find the endmembers. There is no finding if `max_steps` stops the search before it has chosen."""
        started = len(given.spectra)
        E = torch.cat([given.spectra, given.spectra.new_zeros(m - started, self.bands.count)])
        mixture = MultilinearMixture(E, E.new_full((len(X), m), 1 / m), model=self.model)
        shows_mixture = watch.is_on and torch.equal(watch.pixels, X)
        mixture.A.requires_grad_(shows_mixture)  # The search itself has no use for the abundances.
        search = MaterialSearch(
            mixture,
            X,
            started=started,
            held=given.known.held,
            seed=self.options.seed,
            finder=self.options.finder,
            **tolerance_of(self),
        )

        def show() -> None:
            z = self.model.join(mixture.A, mixture.unknowns) if shows_mixture else None
            watch.show(self.model, mixture.E, z)

        account = self.account
        account.status = watch.drive(search, max_steps_of(self), show)
        account.kind = search.kind or "unfinished"
        account.reason = search.reason or "The search was stopped before it chose."
        finding = search.finding
        if finding is not None:
            account.evidence["finder"] = finding.candidates
            account.remarks.extend(finding.remarks)
        accept_endmembers(self, mixture.E, given, X)
        return finding

    def _measure_errors(self, X: Tensor, finding: FoundSpectra, given: Given) -> Tensor:
        """How far the endmembers may be off."""
        model = self.model
        lifted = model.lift(self.E)
        task = self._task(self.m, given, model.lifted)
        moves = endmember_deviations(model.lift(X), replace(finding, E=lifted), task)
        return model.lower(lifted + moves) - model.lower(lifted)

    def _task(self, m: int, given: Given, model: Physics) -> SearchTask:
        generator = torch.Generator().manual_seed(self.options.seed)
        return SearchTask(m, given.spectra, given.known.held, model, generator, _ROUGH_TOLERANCE)

    def spectra(self) -> dict[str, np.ndarray]:
        arrays = super().spectra()
        if self.deviations is not None:
            E = arrays["endmembers"]
            error = self.bands.widen(self.deviations.square().sum(0).sqrt())
            reach = error * float(scipy.special.stdtrit(len(self.deviations) - 1, (1 + self.options.confidence) / 2))
            arrays["endmembers_std"] = error
            arrays["endmembers_interval"] = np.stack([E - reach, E + reach], 2).clip(0, 1)
        return arrays


class BlindWeighing(ModelWeighing, Blind):
    """The search has the multilinear model, and the map weighs several."""

    name = "blindly blended"

    def fit_model(self, X: Tensor) -> None:
        self.weigh_models(X, BlendTask(self.model, None, adapts=False, is_learned=True))


def _thinned(X: Tensor, most: int) -> Tensor:
    return X if len(X) <= most else X[torch.linspace(0, len(X) - 1, most).long()]
