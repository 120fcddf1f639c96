"""`method="cover"`: the fractions of classes whose spectra vary, from a network that learned on their mixtures."""

from typing import Any

import torch
from torch import Tensor

from .._selection.cover import CoverNetwork, train_cover
from .._solve.problem import Convergence
from .._status import Status
from .._threads import serial_torch
from .base import Method, Shapes
from .gauge import brightness_warnings, unexplained
from .records import Given, Materials, Sampling
from .watch import Watch


class Cover(Method):
    name = "cover"
    tied_to_scene = "its cover network cannot follow"
    network: CoverNetwork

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
        for loss in losses:
            watch.record("cover", loss)
        self.account.status = Status.CONVERGED.value
        self.account.kind = "classes"
        self.account.reason = (
            "Each is the mean of a class. The fractions come from a network that learned on mixtures of all "
            f"{len(library)} spectra."
        )

    def gauge(self, X: Tensor) -> None:
        super().gauge(X)
        self.account.warnings += brightness_warnings(self.E, X)

    def outputs(self) -> Shapes:
        interval = (self.m, 2)
        errors: Shapes = {
            "abundances_std": (self.m,),
            "abundances_interval": interval,
            "class_abundances_interval": interval,
        }
        return super().outputs() | errors

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        estimate = self.network(X)
        residuals = self.model.spectra(self.endmembers.to(X), estimate.z) - X
        return self.named(estimate.z) | {
            "abundances_std": estimate.error,
            "abundances_interval": estimate.interval,
            "class_abundances_interval": estimate.interval,
            # The RMSE is that of the classes' means, but a pixel is unexplained only if the whole library misses it.
            "rmse": residuals.norm(dim=1) / X.shape[1] ** 0.5,
            "unexplained": unexplained(X, estimate.distance, self.account.floor),
        }

    def content(self) -> dict[str, Any]:
        return super().content() | {"network": self.network.state_dict()}

    def restore(self, content: dict[str, Any]) -> None:
        super().restore(content)
        self.network = CoverNetwork.from_state(content["network"])
