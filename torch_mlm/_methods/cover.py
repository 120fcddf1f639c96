"""`method="cover"`: the fractions of classes whose spectra vary, from a network that learned on their mixtures."""

import torch
from torch import Tensor

from .._common.sample import some_rows
from .._models import Physics
from .._results.archive import Content
from .._solvers.cover_network import CoverNetwork, train_cover
from .._solvers.optimizers.base import Status
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Convergence, Problem
from .._solvers.threads import serial_torch
from .base import Method, Shapes
from .blend.learn import DRAFT, BlendTask, learn_blend
from .blend.weights import Observations
from .gauge import GAUGED_PIXELS, brightness_warnings, unexplained
from .options import KNOWN_SPECTRA, MethodOptions
from .records import Bands, Given, Materials, Sampling
from .watch import Watch

_OWN_PART = 0.9  # Of the gap between two opinions, the rest is taken to be the other's error.
# Both opinions share the error of a library from elsewhere, which shows in how badly it fits.
_OWN_MISFIT = 0.02  # Of a pixel's brightness. A library from the scene itself leaves about this much.
_ERROR_PER_MISFIT = 8.0  # It makes the intervals hold with Berlin's library on Potsdam's plots.
_MOST_ERROR = 0.2  # Fractions are seldom further off, however foreign the library.


class CoverByNetwork(Method):
    name = "cover"
    takes = (*KNOWN_SPECTRA, "uncertainty", "confidence")
    refusal = "The method cover has no {}. Leave it out, or use the method auto."
    tied_to_scene = "its cover network cannot follow"
    network: CoverNetwork
    least_error: Tensor | None  # (classes,), as a standard deviation

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__(options, model, bands)
        self.register_buffer("least_error", None)

    def sampling(self, given: Given) -> Sampling:
        return super().sampling(given)._replace(distinct=True)

    @serial_torch()
    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        library = given.spectra
        names = given.known.class_names
        classes = torch.tensor([names.index(name) for name in given.known.classes or ()])
        self.materials = Materials(names, classes=names, held=len(names))
        self.set_endmembers(torch.stack([library[classes == k].mean(0) for k in range(len(names))]), given.dtype)
        self.network, losses = train_cover(X, library, classes, self.options.confidence, self.options.seed)
        self.least_error = self._least_error(X, library, classes, given)
        for loss in losses:
            watch.record("cover", loss)
        self.account.status = Status.CONVERGED
        self.account.kind = "classes"
        self.account.reason = (
            "Each is the mean of a class. The fractions come from a network that learned on mixtures of all "
            f"{len(library)} spectra."
        )

    def _least_error(self, X: Tensor, library: Tensor, classes: Tensor, given: Given) -> Tensor:
        """The network knows only the errors that it simulated. Others show in a second opinion, or in the misfit."""
        ordered = X[X.double().sum(1).argsort()]  # This order is the same however the scene is cut into files.
        scene = Observations(some_rows(ordered, GAUGED_PIXELS).double(), library, None, self.bands.used_wavelengths)
        blend = learn_blend(scene, BlendTask(self.model, given.known.classes))
        fractions = blend.fractions(scene, **DRAFT).abundances @ torch.nn.functional.one_hot(classes).double()
        gap = (self.network(scene.X).z[:, : self.m] - fractions).square().mean(0).sqrt()
        losses = solve_pixels(Problem(self.model, scene.X, library), **DRAFT).loss
        misfit = float((losses.sqrt() / scene.X.norm(dim=1)).nanmedian().nan_to_num())
        return (_OWN_PART * gap).clamp(min=min(_ERROR_PER_MISFIT * (misfit - _OWN_MISFIT), _MOST_ERROR))

    def gauge(self, X: Tensor) -> None:
        super().gauge(X)
        few = some_rows(X, GAUGED_PIXELS).double()
        self.account.error = float(self(few)["abundances_std"].square().mean().sqrt())
        self.account.remarks.warn(*brightness_warnings(self.E, X))

    def outputs(self) -> Shapes:
        interval = (self.m, 2)
        errors: Shapes = {
            "abundances_std": (self.m,),
            "abundances_interval": interval,
            "class_abundances_interval": interval,
        }
        return super().outputs() | errors

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        estimate = self.network(X, self.least_error)
        residuals = self.model.spectra(self.endmembers.to(X), estimate.z) - X
        return self.named(estimate.z) | {
            "abundances_std": estimate.error,
            "abundances_interval": estimate.interval,
            "class_abundances_interval": estimate.interval,
            # The RMSE is that of the classes' means, but a pixel is unexplained only if the whole library misses it.
            "rmse": residuals.norm(dim=1) / X.shape[1] ** 0.5,
            "unexplained": unexplained(X, estimate.distance, self.account.floor),
        }

    def content(self) -> Content:
        return super().content() | {"network": self.network.state_dict()}

    def restore(self, content: Content) -> None:
        super().restore(content)
        self.network = CoverNetwork.from_state(content["network"])
