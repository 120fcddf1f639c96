"""`Unmixer`: everything that a run learns, as a module."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._common.errors import InputError
from .._common.files import as_path, is_path, write_new_file
from .._common.tensors import as_tensor, at_least_single, host_default, no_autocast
from .._methods import Method
from .._methods.file import from_bytes, own_model_of, to_bytes
from .._results.data import Result
from .lazy import is_lazy, lazy_abundances, sample_to_fit
from .run import fit_only, run
from .settings import FITTING, MAPPING, READING, WATCHING, Settings, refuse_others
from .sources import method_of, method_of_settings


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

    def __init__(self, n_endmembers: int | None = None, **settings: Any) -> None:
        super().__init__()
        self._settings: dict[str, Any] = {}
        self.register_module("fitted", None)
        self.set_params(n_endmembers=n_endmembers, **settings)

    def fit(self, cube: Any, y: Any = None, **settings: Any) -> "Unmixer":
        """Learn from a cube, or from a list of cubes that have the same bands.

        Args:
            y: is ignored. scikit-learn passes it.
            settings: those of `unmix` for reading a cube and for watching the fit, and `memory` and `device`.
        """
        refuse_others(settings, (*READING, *WATCHING, "memory", "device"), "Unmixer.fit")
        checked = Settings(**self._settings, **settings)
        many = _is_several(cube)
        cubes = [sample_to_fit(source, checked) for source in (cube if many else [cube])]
        self.fitted = fit_only(cubes, checked, many, method_of_settings(checked))
        return self

    def forward(self, pixels: Any) -> dict[str, Tensor]:
        """The maps of reflectances (..., bands), by name. A pixel that holds NaN in a used band gives NaN.

        The abundances, the model's unknowns and the RMSE are differentiable by the pixels. Each pixel is solved alone,
        so `smoothness` has no effect here.
        """
        method = self._require_fitted()
        pixels = as_tensor(pixels)
        X = at_least_single(_used_bands(pixels, method.bands.used))
        shapes = method.outputs()
        with host_default(), no_autocast(X.device):
            maps = _maps_of_any(method, X)
        image = pixels.shape[:-1]
        return {name: _like(pixels, maps[name]).reshape((*image, *shape)) for name, shape in shapes.items()}

    def unmix(self, cube: Any, **settings: Any) -> Result:
        """The whole `Result` for a cube. The settings are those of `unmix` for reading it and for writing the maps."""
        refuse_others(settings, (*READING, *MAPPING, "responses"), "Unmixer.unmix")
        method = self._require_fitted()
        if method.endmembers.device.type != "cpu":
            settings.setdefault("device", method.endmembers.device)
        if _is_several(cube):
            raise InputError("Unmixer.unmix takes one cube. Pass several to torch_mlm.unmix_many, with unmixer=.")
        (result,) = run([cube], Settings(unmixer=self, **settings), many=False, fitted=method)
        assert isinstance(result, Result)
        return result

    def transform(self, cube: Any, **settings: Any) -> Any:
        """The abundances alone, (..., m), in the cube's kind. The settings are those of `unmix` for reading it.

        Where dask holds the cube, nothing is computed yet.
        """
        if is_lazy(cube):
            refuse_others(settings, READING, "Unmixer.transform of a lazy cube")
            return lazy_abundances(cube, self._require_fitted(), settings)
        return self.unmix(cube, **settings).abundances

    def fit_transform(self, cube: Any, y: Any = None, **settings: Any) -> Any:
        """`fit`, and then `transform` of the same cube."""
        reading = {name: value for name, value in settings.items() if name not in WATCHING}
        return self.fit(cube, **settings).transform(cube, **reading)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a new file."""
        write_new_file(as_path(path), to_bytes(self._require_fitted()))

    @classmethod
    def load(cls, path: Any, model: Any = None) -> "Unmixer":
        """From a file that `save` wrote, or from a result's folder. One of your own mixing `model` needs that too."""
        method = method_of(path, model)
        unmixer = cls(unmixer=method)  # So a new fit, or a clone's, keeps what was learned.
        unmixer.fitted = method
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
        return self.fitted

    def extra_repr(self) -> str:
        if self.fitted is None:
            return "not fitted"
        return f"endmembers={self.fitted.m}, bands={self.fitted.bands.count}"

    # A `state_dict` holds all of it, and so loads into an Unmixer that has not been fitted.

    def get_extra_state(self) -> Tensor:
        content = b"" if self.fitted is None else to_bytes(self.fitted)
        return torch.from_numpy(np.frombuffer(content, np.uint8).copy())

    def set_extra_state(self, state: Tensor) -> None:
        before = self.fitted
        if not len(state):
            self.fitted = None
            return
        own_model = Settings(**self._settings).own_model if before is None else own_model_of(before)
        self.fitted = from_bytes(state.cpu().numpy().tobytes(), "The state_dict", own_model)
        if before is not None and _shapes(before) == _shapes(self.fitted):
            # An optimizer may hold the present tensors. They stay, and torch then copies the saved values into them.
            for name, tensor in before.state_dict(keep_vars=True).items():
                owner, _, attribute = name.rpartition(".")
                setattr(self.fitted.get_submodule(owner), attribute, tensor)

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

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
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


def _is_several(cubes: Any) -> bool:
    """A list of paths or of images, where a list of spectra is one cube."""
    if not isinstance(cubes, list | tuple) or not cubes:
        return False
    return all(is_path(cube) or getattr(cube, "ndim", 0) >= 2 for cube in cubes)


def _used_bands(pixels: Tensor, used: np.ndarray) -> Tensor:
    """From (..., bands) to (n, used bands)."""
    if pixels.shape[-1:] != used.shape:
        raise InputError(
            f"The Unmixer was fitted on {len(used)} bands, but the pixels have shape {(*pixels.shape,)}. Put the bands "
            "last. For another sensor's bands, call transform or unmix, which resample the spectra."
        )
    X = pixels.reshape(-1, len(used))
    return X if used.all() else X[:, torch.from_numpy(used).to(X.device)]


def _maps_of_any(method: Method, X: Tensor) -> dict[str, Tensor]:
    """A method takes only finite pixels, and at least one."""
    finite = X.detach().sum(1).isfinite()
    if len(X) and finite.all():
        return method(X)
    maps = {name: X.new_full((len(X), *shape), torch.nan) for name, shape in method.outputs().items()}
    maps["unexplained"] = torch.zeros_like(finite)
    if finite.any():
        for name, values in method(X[finite]).items():
            maps[name][finite] = values.to(maps[name])
    return maps


def _like(pixels: Tensor, values: Tensor) -> Tensor:
    return values.to(pixels) if values.is_floating_point() else values.to(pixels.device)


def _shapes(method: Method) -> dict[str, torch.Size]:
    return {name: values.shape for name, values in method.state_dict().items()}
