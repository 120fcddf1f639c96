"""Every endmember is given. What is left to learn is which of them to keep, their albedos, and the noise."""

from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from ..._common.errors import flag
from ..._common.sample import SIZE
from ..._solvers.threads import serial_torch
from ..adapt import adapt_spectra
from ..blend.learn import BlendTask
from ..blend.method import ModelWeighing
from ..gauge import GAUGED_PIXELS
from ..inversion import Inversion
from ..options import KNOWN_SPECTRA, MODEL, NOISE, STEPS
from ..records import Given, Sampling
from ..watch import Watch
from .select import rival_materials, select

_RIVALS_NAMED = 3
_SOLVES_OF_A_SEARCH = 10  # Among the subsets of a library.


class Known(Inversion):
    name = "known"
    takes: ClassVar[tuple[str, ...]] = (
        *KNOWN_SPECTRA,
        "init",
        "select",
        "adapt",
        "max_per_pixel",
        *MODEL,
        *STEPS,
        *NOISE,
    )
    refusal = "{} is for spectra that are learned, but all are given. Leave it out."

    def sampling(self, given: Given) -> Sampling:
        usual = super().sampling(given)
        if self.options.select is not None:  # A rare material may lie between a few rows.
            return usual
        return usual._replace(probed=SIZE if self.learns_from_pixels else GAUGED_PIXELS)

    @property
    def learns_from_pixels(self) -> bool:
        return bool(self.options.needs_noise or self.options.adapt)

    @serial_torch()
    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        self.materials = given.known
        self.set_endmembers(given.spectra, given.dtype)
        if self.options.select is not None:
            self._select(X, given)
        self.check_size(self.m)
        self.fit_model(X, given.unclipped[self.materials.library_index or slice(None)], given, watch)
        if self.options.needs_noise:
            self.measure_noise(X)

    def fit_model(self, X: Tensor, spectra: Tensor, given: Given, watch: Watch) -> None:
        """Settle the model and its endmembers, from the spectra that are kept, as they were given."""
        self.set_endmembers(self.model.clip(spectra), given.dtype)
        if self.options.adapt:
            show = partial(self.show_adapting, watch)
            self.take_adaptation(adapt_spectra(X, self.E, self.model, self.materials.classes, show), given.dtype)

    @property
    def solves(self) -> int:
        is_searching = self.options.select is not None or self.options.max_per_pixel is not None
        return _SOLVES_OF_A_SEARCH if is_searching else 1

    def pixel_limits(self) -> dict[str, Any]:
        limits = {"steps": self.options.max_steps, "tol": self.options.tol}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def _select(self, X: Tensor, given: Given) -> None:
        options = self.options
        wanted = options.select if isinstance(options.select, int) else None
        rows, self.account.reason = select(X, self.E, self.model, wanted, self.bands.used_wavelengths, options.seed)
        labels = given.known.classes or given.known.names
        if rivals := rival_materials(X, self.E, labels, rows, self.model):
            self.account.remarks.advise(
                "The names are in doubt: quite different materials fit about as well, such as "
                f"{', '.join(rivals[:_RIVALS_NAMED])}. For minerals, set {flag('method')} to "
                "features, which goes by their absorptions."
            )
        self.materials = given.known.subset(rows)
        self.set_endmembers(given.spectra[rows], given.dtype)


class KnownWeighing(ModelWeighing, Known):
    """Known spectra under `model="auto"`."""

    name = "blended"
    learns_from_pixels = True

    def fit_model(self, X: Tensor, spectra: Tensor, given: Given, watch: Watch) -> None:
        options = self.options
        self.set_endmembers(spectra, given.dtype)
        task = BlendTask(
            self.model,
            self.materials.classes,
            options.hapke,
            adapts=options.adapt is not False,
            watcher=partial(self.show_adapting, watch),
            takes_one=options.max_per_pixel is not None,
        )
        self.weigh_models(X, task, given.blend)

    def tell_of_clipping(self, given: Given) -> None:
        """Some candidates take spectra above 1 as they are, and win where that matters."""
