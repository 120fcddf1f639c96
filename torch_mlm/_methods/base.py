"""The interface of a method: it learns from a sample, and then turns pixels into maps."""

import copy
from typing import Any, ClassVar

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from .._common.errors import flag
from .._common.remarks import Remark, Remarks
from .._common.sample import SIZE, some_rows
from .._common.tensors import widest
from .._models import Physics, shape_of
from .._models.checks import check_output
from .._models.describe import describe
from .._results.archive import Content, plain
from .._results.calibration import Calibration
from .._results.manifest import Learned
from .._solvers.optimizers.base import Status
from .._solvers.problem import Convergence
from .gauge import GAUGED_PIXELS, noise_floor
from .options import MethodOptions
from .records import Account, Bands, Given, Materials, Sampling
from .watch import Watch

_SAMPLED_VALUES = 1 << 22  # With over 256 bands a sample has fewer pixels, so that it stays at 16 or 32 MB.
_HARMLESS_EXCESS = 1e-3  # A spectrum's mean excess over 1, which noise in a few bands can make.

Shapes = dict[str, tuple[int, ...]]


class Method(nn.Module):
    """Everything that a run learns. Pixels and spectra have only the used bands.

    A subclass says what it `takes`, and writes `learn` and `forward`. Its own parameters and buffers are saved as they
    are. If it has any other state, it extends `content` and `restore`.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]]  # The options that it has a use for, beside those that any method takes.
    refusal: ClassVar[str] = "This method has no {}. Leave it out, or use the method auto."  # of any other
    finds_spectra: ClassVar[bool] = False  # Otherwise all must be given.
    # Why its endmembers and its model cannot stand for it on other bands or with other options, if they cannot.
    tied_to_scene: str = ""
    calibration: Calibration | None = None

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__()
        self.options = options
        self.model = model
        self.bands = bands
        self.endmembers = nn.Parameter(torch.zeros(0, bands.count, dtype=torch.float64), requires_grad=False)
        self.materials = Materials()
        self.account = Account()

    # Fitting.

    def sampling(self, given: Given) -> Sampling:
        return Sampling(min(SIZE, _SAMPLED_VALUES // self.bands.count))

    def fit(self, X: Tensor, given: Given, watch: Watch) -> None:
        """Learn from the sample X (n, bands), which is on the CPU."""
        self._try_model(given)
        self.account = Account(history=watch.history, remarks=Remarks(given.remarks))
        self.learn(X, given, watch)
        self.tell_of_clipping(given)
        self.gauge(X)

    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        """Set the endmembers, the materials, the account, and whatever else `forward` needs."""
        raise NotImplementedError

    def gauge(self, X: Tensor) -> None:
        """Measure what the verdict compares a scene's fit with, on a sample of that scene."""
        few = some_rows(X, GAUGED_PIXELS).double()
        self.account.signal = float(few.square().mean().sqrt())
        self.account.floor = noise_floor(few, self.m)

    def tell_of_clipping(self, given: Given) -> None:
        if self.model.traits.takes_bright_spectra and given.is_complete:
            return
        rows = self.materials.library_index or slice(given.known.held)
        excess = (given.unclipped[rows] - 1).clamp(min=0)
        if not excess.any():
            return
        text = f"{int(excess.count_nonzero())} values of the given spectra were above 1, and were clipped."
        if excess.mean(1).max() < _HARMLESS_EXCESS:
            self.account.remarks.note(text)
        else:
            self.account.remarks.warn(
                f"{text} They reach {1 + excess.max():.2f}, so the fractions may be far off. With all the spectra "
                f"given, the models linear, scaled and shadow take them as they are: set {flag('model')}."
            )

    def _try_model(self, given: Given) -> None:
        """A user's model is tried on the given spectra, with made-up ones for those that are yet to be found."""
        if not self.model.traits.built_in:
            spectra = np.random.default_rng(0).uniform(0.1, 0.7, (given.count or 3, self.bands.count))
            spectra[: len(given.spectra)] = given.spectra.numpy()
            check_output(self.model, torch.from_numpy(spectra))

    def set_endmembers(self, E: Tensor, dtype: torch.dtype) -> None:
        """They are rounded as a result of that `dtype` will hold them, so that its maps are those of its spectra."""
        self.endmembers = nn.Parameter(E.detach().cpu().to(dtype, copy=True).double(), requires_grad=False)

    def for_scene(self, X: Tensor) -> "Method":
        """The same fitted method, with a new account that speaks of the scene whose sample is X."""
        reused = copy.copy(self)
        reused.account = Account(
            kind=self.account.kind,
            reason="The spectra and the model are those of an unmixer that was fitted before.",
            evidence=self.account.evidence,
        )
        reused.gauge(X)
        return reused

    # Mapping.

    def outputs(self) -> Shapes:
        """The names of the maps that `forward` gives, and their shapes at one pixel."""
        return self.unknown_shapes() | {"rmse": (), "unexplained": ()}

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        """The maps of finite pixels X (n, bands), differentiable by X.

        The map step passes z where it has solved the pixels together, and a `convergence` to be told how they fared.
        """
        raise NotImplementedError

    def pixel_limits(self) -> dict[str, Any]:
        """The `steps` and `tol` of the pixel solver, where the user has set them."""
        return {}

    def unknown_shapes(self) -> Shapes:
        """Every result has a map of P, which is zero where the model has none."""
        own = {name: shape_of(unknown, self.m) for name, unknown in self.model.unknowns.items()}
        return {"abundances": (self.m,), "probability": ()} | own

    def named(self, z: Tensor, ending: str = "", model: Physics | None = None) -> dict[str, Tensor]:
        """The columns of z (n, k), or of intervals (n, k, 2), under the names of their maps."""
        columns_last = z.movedim(1, -1)
        parts = {"abundances": columns_last[..., : self.m], "probability": torch.zeros_like(columns_last[..., 0])}
        parts |= (model or self.model).split(columns_last, self.m)
        if z.dim() == 3:
            parts = {name: part.movedim(1, -1) for name, part in parts.items()}
        return {name + ending: part for name, part in parts.items()}

    @property
    def own_model(self) -> Physics | None:
        """The user's model, if that is what it holds."""
        return None if self.model.traits.built_in else self.model

    @property
    def m(self) -> int:
        return len(self.endmembers)

    @property
    def E(self) -> Tensor:
        """The endmembers' values, in float64 on the CPU."""
        return self.endmembers.detach().cpu().double()

    def endmembers_for(self, X: Tensor) -> Tensor:
        """On the pixels' device, in the widest type that it has."""
        return self.endmembers.to(X.device, widest(X.device))

    @property
    def bytes_per_pixel(self) -> int:
        """The working memory of `forward`, roughly."""
        return 8 * (len(self.model.variables(self.m)) + 1)

    @property
    def solves(self) -> int:
        """How many solves of the scene its work is worth, roughly."""
        return 1

    @property
    def works_in_kernels(self) -> bool:
        """Whether on a CPU nearly all the work of `forward` is done by the compiled kernels."""
        return False

    # What a result shows of it.

    def spectra(self) -> dict[str, np.ndarray]:
        """The result's arrays that are no maps, over all the cube's bands."""
        E = self.bands.widen(self.E)
        if (given := self.materials.unused_bands) is not None:
            place = np.ix_(np.arange(len(given)), ~self.bands.used)
            E[place] = np.where(np.isnan(given), E[place], given)
        # Zeros in every spectrum tell a later run to leave out a band that the cube itself would not.
        E[:, self.bands.left_out] = 0
        return {"endmembers": E}

    def facts(self) -> Learned:
        return Learned(
            n_endmembers=self.m,
            model=describe(self.model),
            count_evidence=self.account.evidence.get("count"),
            matches=self.materials.matches,
            shift=self.bands.shift,
        )

    # Saving.

    def content(self) -> Content:
        """All of it, as plain data with tensors and arrays in it."""
        return {
            "method": self.name,
            "options": vars(self.options),
            "model": describe(self.model),
            "model_state": self.model.state_dict(),
            "bands": vars(self.bands),
            "materials": vars(self.materials),
            "account": plain(self.account),
            "parameters": dict(self.named_parameters(recurse=False)),
            "buffers": dict(self.named_buffers(recurse=False)),
        }

    def restore(self, content: Content) -> None:
        """Become what `content` was made from. The options, the model and the bands are in place already."""
        self.materials = Materials(**content["materials"])
        self.account = Account(**content["account"])
        self.account.status = self.account.status and Status(self.account.status)
        self.account.remarks = Remarks(msgspec.convert(self.account.remarks, list[Remark]))
        for name, values in content["parameters"].items():
            self.register_parameter(name, nn.Parameter(values.detach(), requires_grad=False))
        for name, values in content["buffers"].items():
            self.register_buffer(name, values)
