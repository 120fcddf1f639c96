"""`Result` and `Unmixer`, the two objects that users hold. They share a file, because each gives the other."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from .._common.errors import InputError
from .._common.files import FilePath, as_path, is_path, write_new_file
from .._common.options import Source
from .._common.remarks import Level, Remark
from .._common.tensors import Values, as_tensor, at_least_single, clamp_parameter_, clamp_through
from .._export.folder import save
from .._export.report.overview import notebook_html
from .._io.cubes import labelled
from .._io.source import as_numpy
from .._methods.base import Method
from .._methods.registry import from_bytes, to_bytes
from .._results.archive import Content
from .._results.data import AXES, Axes, ResultData
from .._results.manifest import HistoryEntry, Manifest, Table
from .._solvers.intervals.mcmc import sample_posterior
from .._solvers.optimizers.base import Status
from .as_layer import Signature, maps_of
from .lazy import is_lazy, lazy_abundances, sample_to_fit
from .run import fit_only, run
from .settings import FITTING, MAPPING, READING, WATCHING, Settings, refuse_others
from .sources import method_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Array = Any  # numpy's, a tensor or a DataArray, as the cube was
Converter = Callable[[np.ndarray, Axes], Array]

# The fields of a `Manifest`: those that a result has under the same name, and those in its `record`.
_DESCRIPTION = (
    "status",
    "message",
    "steps",
    "history",
    "model",
    "names",
    "classes",
    "kind",
    "reason",
    "evidence",
    "verdict",
)
_RECORD = ("settings", "inferred", "versions", "job")


def _as_it_is(values: np.ndarray, axes: Axes) -> np.ndarray:
    return values


@dataclass(repr=False, eq=False)
class Result:
    """Endmembers (m, bands), abundances (..., m), probability (...) and rmse (...), NaN where a pixel was masked.

    Arrays are of the cube's kind: numpy, tensors or DataArrays. docs/results.md lists every field.
    """

    endmembers: Array
    abundances: Array
    probability: Array
    rmse: Array
    bands_used: Array
    status: Status
    message: str
    steps: int
    names: list[str]
    classes: list[str] | None
    kind: str
    reason: str
    warnings: list[str]
    notes: list[str]
    history: list[HistoryEntry]
    record: Content
    wavelengths: Array = None
    illumination: Array = None
    noise: Array = None
    abundances_std: Array = None
    probability_std: Array = None
    abundances_interval: Array = None
    probability_interval: Array = None
    scattering_p_value: Array = None
    endmembers_std: Array = None
    endmembers_interval: Array = None
    model: str = "multilinear"
    evidence: dict[str, Table] = field(default_factory=dict)
    verdict: str = ""
    library_index: Array = None
    class_abundances_interval: Array = None
    unexplained: Array = None
    optical_abundances: Array = None
    dominant: Array = None
    absorption_position: Array = None
    absorption_depth: Array = None
    continuum: Array = None

    _extras: dict[str, Array] = field(default_factory=dict)  # the arrays that have no field
    _remarks: list[Remark] = field(default_factory=list)  # behind `warnings` and `notes`
    _convert: Converter = _as_it_is
    _own_model: object = None
    _unmixer: "Unmixer | None" = field(default=None, init=False)  # It is made when it is first asked for.

    @classmethod
    def _of(cls, data: ResultData, convert: Converter = _as_it_is) -> "Result":
        arrays: dict[str, Array] = data.arrays | {
            name: convert(values, data.axes[name]) for name, values in data.arrays.items() if name in data.axes
        }
        content: Content = data.manifest.content() | {"status": data.manifest.status}
        return cls(
            **{name: values for name, values in arrays.items() if name in AXES},
            **{name: content[name] for name in (*_DESCRIPTION, "warnings", "notes")},
            record={name: content[name] for name in _RECORD},
            _extras={name: values for name, values in arrays.items() if name not in AXES},
            _remarks=data.manifest.remarks,
            _convert=convert,
            _own_model=data.own_model,
        )

    def _as_data(self) -> ResultData:
        """From the fields as they are now, which a user may have changed."""
        arrays = {name: getattr(self, name) for name in AXES} | self._extras
        manifest = Manifest.read({name: getattr(self, name) for name in _DESCRIPTION} | self.record)
        known = {remark.text: remark for remark in self._remarks}
        for level, texts in {Level.NOTE: self.notes, Level.WARNING: self.warnings}.items():
            manifest.remarks += [known.get(text, Remark(text, level)) for text in texts]
        in_numpy = {name: as_numpy(values, name) for name, values in arrays.items() if values is not None}
        return ResultData(in_numpy, manifest, self._own_model)

    @property
    def unmixer(self) -> "Unmixer":
        """All that the run has learned, to apply to other cubes. It gives this result's abundances again."""
        if self._unmixer is None:
            self._unmixer = Unmixer.load(self)
        return self._unmixer

    @property
    def shares(self) -> Array:
        """(..., m): each material's share of the pixel's brightness, where `abundances` is its share of the area."""
        data = self._as_data()
        return self._convert(data.shares(data.arrays["abundances"]), AXES["abundances"])

    @property
    def class_names(self) -> list[str]:
        """The library's classes in order of appearance. Without classes, each endmember is its own."""
        return list(dict.fromkeys(self.classes or self.names))

    @property
    def class_abundances(self) -> Array:
        """(..., classes): the abundances, summed within each of `class_names`."""
        data = self._as_data()
        return self._convert(data.by_class(data.arrays["abundances"]), ("...", "class"))

    @property
    def scattering_significant(self) -> Array:
        """(...) bool, with `uncertainty=True`: where the linear model is rejected at the level 1 − confidence."""
        if self.scattering_p_value is None:
            return None
        data = self._as_data()
        return self._convert(np.asarray(data.arrays["scattering_p_value"] < 1 - data.manifest.confidence), ("...",))

    @property
    def parameters(self) -> dict[str, Array]:
        """The maps of the mixing model's unknowns, by name."""
        return self._of_unknowns("")

    @property
    def parameters_std(self) -> dict[str, Array]:
        """Their errors, with `uncertainty=True`."""
        return self._of_unknowns("_std")

    @property
    def parameters_interval(self) -> dict[str, Array]:
        """Their intervals, with `uncertainty=True`."""
        return self._of_unknowns("_interval")

    def _of_unknowns(self, ending: str) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in AXES} | self._extras
        return {
            name: arrays[name + ending] for name in self._as_data().unknowns if arrays.get(name + ending) is not None
        }

    def reconstruct(self, model: object = None) -> Array:
        """(..., bands): the fitted reflectance, NaN in unused bands. A loaded result of your own `model` needs it."""
        data = replace(self._as_data(), own_model=model or self._own_model)
        return self._convert(data.reconstruction(), ("...", "band"))

    def sample_posterior(self, pixels: Array, *, draws: int = 2000, seed: int = 0, model: object = None) -> Any:
        """`torch_mlm.sample_posterior` for pixels (..., bands), with this result's spectra, noise and model."""
        if self.noise is None:
            raise InputError("This result has no estimate of the noise. Run it with uncertainty=True.")
        data = replace(self._as_data(), own_model=model or self._own_model)
        E, noise = data.arrays["endmembers"], data.arrays["noise"]
        return sample_posterior(pixels, E, noise, draws=draws, seed=seed, model=data.physics())

    def plot(self) -> "Figure":
        """A matplotlib figure of the spectra, the convergence and the maps. It shows itself in a notebook."""
        from .._export.report.figure import plot  # It loads matplotlib.

        return plot(self._as_data())

    def save(self, folder: FilePath, *, format: str | None = None) -> None:
        """Write the arrays, the maps ("geotiff", "envi" or "zarr"), the spectra and the report to a new folder."""
        save(self._as_data(), as_path(folder).resolve(), format)

    def _repr_html_(self) -> str:
        return notebook_html(self._as_data())

    def __repr__(self) -> str:
        shape = tuple(self.abundances.shape)
        outcome = f"{self.message} {self.verdict}".rstrip()
        return f"<Result: {len(self.names)} endmembers ({self.kind}), {self.model}, abundances {shape}. {outcome}>"


def results_for(cubes: list[Source], settings: Settings, many: bool) -> list[Result | Exception]:
    """Run, and give each cube's result the kind of that cube."""
    outcomes = run(cubes, settings, many)
    return [
        outcome if isinstance(outcome, Exception) else result_of(cube, outcome, settings)
        for cube, outcome in zip(cubes, outcomes, strict=True)
    ]


def result_of(cube: Source, data: ResultData, settings: Settings) -> Result:
    """With arrays of the cube's kind."""
    return Result._of(data, _converter(cube, data, settings))


def _converter(cube: object, data: ResultData, settings: Settings) -> Converter:
    if isinstance(cube, Tensor):
        return partial(_as_tensor_on, cube.device)
    if labelled.is_labelled(cube):
        names = {"endmember": data.names, "class": data.class_names, "bound": ["low", "high"]}
        return labelled.labeller(cube, settings.choices, names)
    return _as_it_is


def _as_tensor_on(device: torch.device, values: np.ndarray, axes: Axes) -> Tensor:
    return torch.from_numpy(values if values.flags.writeable else values.copy()).to(device)


class Unmixer(nn.Module):
    """Learns spectra, a model and whatever else a method needs from one scene, and applies them to any other.

    It takes those settings of `unmix` that say what is learned. docs/unmixer.md lists them.

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(3, (40, 40), bands=50)
    >>> unmixer = Unmixer(3).fit(scene.cube[:20])
    >>> unmixer.transform(scene.cube[20:]).shape
    (20, 40, 3)
    >>> sorted(unmixer(torch.tensor(scene.cube[0])))
    ['abundances', 'probability', 'rmse', 'unexplained']
    """

    fitted: Method | None
    _signature: Signature

    def __init__(self, n_endmembers: int | None = None, **settings: Any) -> None:
        super().__init__()
        self._settings: dict[str, Any] = {}
        self.register_module("fitted", None)
        self.set_params(n_endmembers=n_endmembers, **settings)

    def fit(self, cube: Source, y: object = None, **settings: Any) -> "Unmixer":
        """Learn from a cube, or from a list of cubes that have the same bands.

        Args:
            y: is ignored. scikit-learn passes it.
            settings: those of `unmix` for reading a cube and for watching the fit, and `memory` and `device`.
        """
        refuse_others(settings, (*READING, *WATCHING, "memory", "device"), "Unmixer.fit")
        checked = Settings(**self._settings, **settings)
        many = _is_several(cube)
        cubes = [sample_to_fit(source, checked) for source in (cube if _is_several(cube) else [cube])]
        self._keep(fit_only(cubes, checked, many))
        return self

    def forward(self, pixels: Values) -> dict[str, Tensor]:
        """The maps of reflectances (..., bands), by name. A pixel that holds NaN in a used band gives NaN.

        The abundances, the model's unknowns and the RMSE are differentiable by the pixels. Each pixel is solved alone,
        so `smoothness` has no effect here.
        """
        method = self._require_fitted()
        signature = self._signature
        pixels = as_tensor(pixels)
        if pixels.shape[-1:] != (signature.bands,):
            raise InputError(
                f"The Unmixer was fitted on {signature.bands} bands, but the pixels have shape {tuple(pixels.shape)}. "
                "Put the bands last. For another sensor's bands, call transform or unmix, which resample the spectra."
            )
        parameters = [
            clamp_through(values, *signature.bounds) if name == "endmembers" else values
            for name, values in method.named_parameters()
        ]
        maps = maps_of(method, signature, at_least_single(pixels).reshape(-1, signature.bands), parameters)
        image = pixels.shape[:-1]
        maps = {name: maps[name].to(pixels.dtype).reshape((*image, *shape)) for name, shape in signature.shapes.items()}
        maps["unexplained"] = maps["unexplained"] > 0
        return maps

    def unmix(self, cube: Source, **settings: Any) -> Result:
        """The whole `Result` for a cube. The settings are those of `unmix` for reading it and for writing the maps."""
        refuse_others(settings, (*READING, *MAPPING, "responses"), "Unmixer.unmix")
        method = self._require_fitted()
        if method.endmembers.device.type != "cpu":
            settings.setdefault("device", method.endmembers.device)
        if _is_several(cube):
            raise InputError("Unmixer.unmix takes one cube. Pass several to torch_mlm.unmix_many, with unmixer=.")
        (result,) = results_for([cube], Settings(unmixer=self, **settings), many=False)
        assert isinstance(result, Result)
        return result

    def transform(self, cube: Source, **settings: Any) -> Any:
        """The abundances alone, (..., m), in the cube's kind. The settings are those of `unmix` for reading it.

        Where dask holds the cube, nothing is computed yet.
        """
        if is_lazy(cube):
            refuse_others(settings, READING, "Unmixer.transform of a lazy cube")
            return lazy_abundances(cube, self._require_fitted(), settings)
        return self.unmix(cube, **settings).abundances

    def fit_transform(self, cube: Source, y: object = None, **settings: Any) -> Any:
        """`fit`, and then `transform` of the same cube."""
        reading = {name: value for name, value in settings.items() if name not in WATCHING}
        return self.fit(cube, **settings).transform(cube, **reading)

    def save(self, path: FilePath) -> None:
        """Write it to a new file."""
        write_new_file(as_path(path), to_bytes(self._require_fitted()))

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: object, model: object = None) -> "Unmixer":
        """From a file that `save` wrote, or from a result's folder. One of your own mixing `model` needs that too."""
        method = method_of(path, model)
        unmixer = cls(unmixer=method)  # So a new fit, or a clone's, keeps what was learned.
        unmixer._keep(method)
        return unmixer

    @property
    def endmembers(self) -> Tensor:
        """(m, used bands). It is a frozen parameter: unfreeze it to train the spectra through `forward`."""
        return self._require_fitted().endmembers

    @property
    def names(self) -> list[str]:
        return list(self._require_fitted().materials.names)

    @property
    def classes(self) -> list[str] | None:
        """A label for each endmember, if the library has them."""
        classes = self._require_fitted().materials.classes
        return classes and list(classes)

    @property
    def bands_used(self) -> np.ndarray:
        """(bands,) bool, over the bands of the cube that it was fitted on."""
        return self._require_fitted().bands.used.copy()

    @property
    def wavelengths(self) -> np.ndarray | None:
        """(bands,) in nm, if that cube lists them."""
        return self._require_fitted().bands.wavelengths

    def _require_fitted(self) -> Method:
        if self.fitted is None:
            raise InputError("This Unmixer has learned nothing yet. Call its fit(cube) first.")
        if not torch.compiler.is_compiling() or self.fitted.endmembers.requires_grad:
            self.project_()
        return self.fitted

    def project_(self) -> None:
        """Drop what an optimizer's step took the spectra beyond their bounds. Every use does this first."""
        if self.fitted is not None:
            clamp_parameter_(self.fitted.endmembers, *self._signature.bounds)

    def _keep(self, method: Method) -> None:
        self.fitted = method
        self._signature = Signature.of(method)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of a user's model needs a key of its own, and an older release's pickle has no signature."""
        super().__setstate__(state)
        if self.fitted is not None and ("_signature" not in state or self.fitted.own_model is not None):
            if "_signature" in state:
                self.project_()
            self._keep(self.fitted)

    def extra_repr(self) -> str:
        if self.fitted is None:
            return "not fitted"
        return f"endmembers={self.fitted.m}, bands={self.fitted.bands.count}"

    # A `state_dict` holds all of it, and so loads into an Unmixer that has not been fitted.

    def get_extra_state(self) -> Tensor:
        content = b""
        if self.fitted is not None:
            is_hollow = self.fitted.endmembers.is_meta
            content = base64.b64decode(self._signature.text) if is_hollow else to_bytes(self._require_fitted())
        return torch.from_numpy(np.frombuffer(content, np.uint8).copy())

    @torch.inference_mode(False)
    def set_extra_state(self, state: Tensor) -> None:
        before = self.fitted
        if not len(state):
            self.fitted = None
            return
        own_model = Settings(**self._settings).own_model if before is None else before.own_model
        method = from_bytes(state.cpu().numpy().tobytes(), "The state_dict", own_model)
        self._keep(method)
        if before is not None and _shapes(before) == _shapes(method):
            # An optimizer may hold the present tensors. They stay, and torch then copies the saved values into them.
            for name, tensor in before.state_dict(keep_vars=True).items():
                owner, _, attribute = name.rpartition(".")
                setattr(method.get_submodule(owner), attribute, tensor)

    # What scikit-learn asks of a transformer.

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings, with the defaults of those that were not given."""
        return {name: self._settings.get(name, getattr(Settings, name)) for name in FITTING}

    def set_params(self, **settings: Any) -> "Unmixer":
        """They take effect at the next `fit`."""
        refuse_others(settings, FITTING, "Unmixer")
        Settings(**self._settings | settings)
        self._settings |= settings
        return self

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        return np.array(self.names, object)

    def __sklearn_is_fitted__(self) -> bool:
        return self.fitted is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=["float64", "float32"]),
            input_tags=InputTags(allow_nan=True),
        )


def _is_several(cubes: Source) -> TypeGuard[Sequence[Source]]:
    """A list of paths or of images, where a list of spectra is one cube."""
    if not isinstance(cubes, list | tuple) or not cubes:
        return False
    return all(is_path(cube) or getattr(cube, "ndim", 0) >= 2 for cube in cubes)


def _shapes(method: Method) -> dict[str, torch.Size]:
    return {name: values.shape for name, values in method.state_dict().items()}
