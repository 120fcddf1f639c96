"""The options that steer a method. Each method lists those that it takes, as its `takes`."""

import math
from dataclasses import dataclass
from typing import Literal

from .._common.options import ONE_OR_MORE, Auto, Limit, OptionGroup, option

MethodName = Literal["auto", "bcd", "cover", "features"]
FinderName = Literal["auto", "pure", "simplex", "archetypes", "vca", "nfindr", "sisal"]

# Options that go together.
KNOWN_SPECTRA = ("endmembers", "regions", "shift")
MODEL = ("model", "linear", "hapke", "illumination", "negative_probability")
STEPS = ("max_steps", "tol", "log_dir", "callback")
NOISE = ("smoothness", "uncertainty", "confidence", "weight_bands")

_NOT_NEGATIVE = Limit(lambda value: 0 <= value < math.inf, "0 or more")
_A_SEED = Limit(lambda value: 0 <= value < 2**63, "0 or more")
_A_LEVEL = Limit(lambda value: 0 < value < 1, "between 0 and 1")
_A_WEIGHT = Limit(lambda value: 0 <= value <= 1e6, "from 0 to 1e6, or 'auto'")


@dataclass(kw_only=True)
class MethodOptions(OptionGroup):
    """An unmixer's file holds them."""

    method: MethodName = option(
        "auto", "bcd is the paper's solver; cover gives classes' fractions; features maps minerals by their absorptions"
    )
    model: str | object = option(
        None, "one mixing model by name; by default several are weighed", "NAME", neutral="multilinear"
    )
    linear: bool = option(False, "the same as the model linear")
    hapke: tuple[float, float] | None = option(
        None, "Hapke's model, for powders seen at these angles, in degrees", ("INCIDENCE", "EMISSION")
    )
    illumination: bool = option(False, "fit each pixel's brightness, so that shadow is not scattering")
    negative_probability: bool = option(False, "allow P below 0")
    adapt: bool | None = option(None, "fit the spectra to the scene, as the model auto does by default", neutral=False)
    finder: FinderName = option("auto", "how spectra are learned")
    select: int | Auto | None = option(
        None, "keep only so many of the spectra, or with auto those in the scene", "N", limit=ONE_OR_MORE
    )
    max_per_pixel: int | None = option(None, "the most spectra in one pixel", "N", limit=ONE_OR_MORE)
    max_steps: int | None = option(None, "the most steps, over all stages", "N", limit=_NOT_NEGATIVE)
    tol: float | None = option(None, "the stopping tolerance; 0 runs all steps", limit=_NOT_NEGATIVE)
    smoothness: float | Auto | None = option(0.0, "the spatial prior's weight, or auto", "WEIGHT", limit=_A_WEIGHT)
    uncertainty: bool = option(False, "also give errors, intervals and the significance of P")
    confidence: float = option(0.9, "the level of those intervals (0.9)", "LEVEL", limit=_A_LEVEL)
    weight_bands: bool | None = option(None, "weigh each band by its noise; auto does so for the worst", neutral=False)
    seed: int = option(0, "of the random choices (0)", limit=_A_SEED)

    @property
    def chooses_model(self) -> bool:
        return isinstance(self.model, str) and self.model.lower() == "auto"

    @property
    def leaves_model_open(self) -> bool:
        """Whether nothing speaks of a model."""
        return self.model is None and self.method == "auto" and not any(map(self.is_set, MODEL))

    @property
    def weighs_models(self) -> bool:
        """Whether known spectra are mapped by several models."""
        return self.chooses_model or self.leaves_model_open

    @property
    def needs_noise(self) -> bool:
        return bool(self.uncertainty or self.smoothness or self.weight_bands)
