"""Every setting of a run, checked once. The command's flags and a config's keys are these fields."""

import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from .._common.errors import InputError

DEFAULT_MEMORY = 500_000_000


def to_bytes(size: Any) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    amount = found and float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    if not amount or not 10_000 <= amount < 1e18:
        raise InputError(f"memory is {size!r:.60}. Give a size with its unit, such as 500MB or 2GB.")
    return int(amount)


# The steps of a run that a setting can belong to.
_READ = "read"
_FIT = "fit"
_WATCH = "watch"
_MAP = "map"


def _setting(step: str, default: Any, kind: Any, about: str, metavar: str | None = None) -> Any:
    """`kind` is what reads the flag's text, a tuple of choices, "path", or None if there is no flag."""
    return field(default=default, metadata={"step": step, "kind": kind, "help": about, "metavar": metavar})


def number(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else float(text)


def count(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else int(text)


@dataclass
class Settings:
    n_endmembers: int | None = _setting(_FIT, None, int, "how many materials; estimated by default", "M")
    endmembers: Any = _setting(_FIT, None, "path", "known spectra, held fixed; repeat it for several files", "LIBRARY")
    init: Any = _setting(_FIT, None, "path", "spectra to start from", "LIBRARY")
    regions: Any = _setting(_FIT, None, "path", "known spectra from the cube: vectors, labels or a table", "FILE")
    classes: Any = _setting(_FIT, None, str, "the column of classes in the library or the regions", "COLUMN")
    select: Any = _setting(_FIT, None, count, "keep only so many of the spectra, or with auto those in the scene", "N")
    max_per_pixel: int | None = _setting(_FIT, None, int, "the most spectra in one pixel", "N")
    calibration: Any = _setting(_FIT, None, "path", "from torch-mlm calibrate; it brings its spectra and model", "FILE")
    unmixer: Any = _setting(_FIT, None, "path", "apply what was learned before: its file, or a result's folder", "PATH")
    method: str = _setting(
        _FIT,
        "auto",
        ("auto", "bcd", "cover", "features"),
        "bcd is the paper's solver; cover gives classes' fractions; features maps minerals by their absorptions",
    )
    model: Any = _setting(_FIT, None, str, "one mixing model by name; by default several are weighed", "NAME")
    adapt: bool | None = _setting(_FIT, None, bool, "fit the spectra to the scene, as the model auto does by default")
    finder: str = _setting(
        _FIT, "auto", ("auto", "pure", "simplex", "archetypes", "vca", "nfindr", "sisal"), "how spectra are learned"
    )
    linear: bool = _setting(_FIT, False, bool, "the same as the model linear")
    hapke: Any = _setting(_FIT, None, float, "Hapke's model, for powders seen at these angles, in degrees")
    illumination: bool = _setting(_FIT, False, bool, "fit each pixel's brightness, so that shadow is not scattering")
    negative_probability: bool = _setting(_FIT, False, bool, "allow P below 0")
    max_steps: int | None = _setting(_FIT, None, int, "the most steps, over all stages", "N")
    tol: float | None = _setting(_FIT, None, float, "the stopping tolerance; 0 runs all steps")
    smoothness: Any = _setting(_FIT, 0.0, number, "the spatial prior's weight, or auto", "WEIGHT")
    uncertainty: bool = _setting(_FIT, False, bool, "also give errors, intervals and the significance of P")
    confidence: float = _setting(_FIT, 0.9, float, "the level of those intervals (0.9)", "LEVEL")
    weight_bands: bool | None = _setting(_FIT, None, bool, "weigh each band by its noise; auto does so for the worst")
    library_scale: float | None = _setting(_FIT, None, float, "the stored value of white in the libraries", "SCALE")
    responses: Any = _setting(_FIT, None, "path", "a table of sensor responses to resample libraries by", "FILE")
    names_from: Any = _setting(
        _FIT, None, "path", "name learned endmembers after their nearest spectra here", "LIBRARY"
    )
    shift: Any = _setting(_FIT, None, number, "nm to add to the cube's wavelengths, or auto to measure it", "NM")
    seed: int = _setting(_FIT, 0, int, "of the random choices (0)")

    scale: float | None = _setting(_READ, None, float, "reflectance = stored value / scale + offset")
    offset: float | None = _setting(_READ, None, float, "in reflectance: -0.1 for Sentinel-2 since 2022")
    sensor: str | None = _setting(_READ, None, str, "whose bands a bare stack holds: sentinel2, landsat8, ...", "NAME")
    white: Any = _setting(_READ, None, "path", "a white reference for raw counts: an image or a spectrum", "FILE")
    dark: Any = _setting(_READ, None, "path", "the dark reference that goes with it", "FILE")
    mask: Any = _setting(_READ, None, "path", "an image that is non-zero where pixels are to be used", "FILE")
    bands: Any = _setting(_READ, None, str, "the bands to use, as in 1-100,120-200 or 400-1300,1500-1750nm", "RANGES")
    wavelengths: Any = _setting(_READ, None, "path", "the cube's wavelengths, as a text file of numbers", "FILE")
    variable: str | None = _setting(_READ, None, str, "the cube's name within its file", "NAME")
    band_axis: int | None = _setting(_READ, None, int, "which axis of the stored array holds the bands, from 0", "AXIS")

    out: Any = _setting(_MAP, None, "path", "a new or empty folder for the result (CUBE_unmixed)", "FOLDER")
    format: str = _setting(_MAP, "geotiff", ("geotiff", "envi", "zarr"), "of the maps")
    memory: Any = _setting(_MAP, None, str, "the memory budget (500MB)", "SIZE")
    resume: bool = _setting(_MAP, False, bool, "finish an interrupted run")
    device: Any = _setting(_MAP, None, str, "the torch device")

    log_dir: Any = _setting(_WATCH, None, "path", "log the convergence there, for TensorBoard", "FOLDER")
    reference: Any = _setting(_WATCH, None, None, "the truth, for logging only")
    callback: Any = _setting(_WATCH, None, None, "a function of each step's Snapshot")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                setattr(self, setting.name, _checked(setting.name, value, setting.metadata["kind"]))
        if self.max_steps == 0 and self.method != "bcd":  # The paper's solver then gives its start.
            raise InputError("max_steps is 0. It must be 1 or more.")
        if self.smoothness != "auto":
            self.smoothness = float(self.smoothness or 0)
        if _is_real(self.shift):
            self.shift = float(self.shift)
        if self.memory is not None:
            self.memory = to_bytes(self.memory)
        if _is_whole(self.select):
            self.select = int(self.select)
        self._refuse_clashes()
        self._require_partners()
        self._check_model()
        if self.hapke is not None:
            self.hapke = tuple(map(float, self.hapke))

    def is_set(self, name: str) -> bool:
        """Whether this setting asks for anything."""
        value, default = getattr(self, name), _NEUTRAL.get(name, getattr(Settings, name))
        return value is not None and (default is None or value != default)

    def _refuse_clashes(self) -> None:
        if self.unmixer is not None:
            allowed = ("unmixer", "responses", *ADJUSTABLE, *(["model"] if self.own_model else []))
            others = [name for name in FITTING if name not in allowed]
            self._refuse(others, "An unmixer brings all that it has learned, so it takes no {}. Leave it out.")
        if self.method != "auto":
            subject = "The paper's solver" if self.method == "bcd" else f"The method {self.method}"
            self._refuse(_NOT_FOR[self.method], subject + " has no {}. Leave it out, or use the method auto.")
        if self.calibration is not None:
            others = [*_MODEL, *_NARROWING, "adapt", "endmembers", "init", "regions"]
            self._refuse(others, "A calibration brings its own spectra and model, so it takes no {}. Leave it out.")
        if self.shift is not None:
            self._refuse(
                ["regions", "calibration"], "shift moves a library's spectra, and not those of {}. Leave it out."
            )
        if self.max_per_pixel is not None:
            self._refuse(["smoothness"], "max_per_pixel treats each pixel alone, so it takes no {}. Leave it out.")

    def _refuse(self, names: Iterable[str], message: str) -> None:
        for name in names:
            if self.is_set(name):
                raise InputError(message.format(name))

    def _require_partners(self) -> None:
        def has(*names: str) -> bool:
            return any(map(self.is_set, names))

        if not has("endmembers", "regions"):
            fix = " needs known spectra. Set endmembers or regions."
            if has("select"):
                raise InputError("select" + fix)
            if has("classes") and not has("names_from"):
                raise InputError("classes" + fix)
            if self.method in ("cover", "features"):
                raise InputError(f"The method {self.method}" + fix)
        if has("library_scale") and not has(*LIBRARIES):
            raise InputError(
                "library_scale is the scale of a library, but none was given. Set endmembers, or use scale."
            )
        if has("responses") and not has(*LIBRARIES, "calibration", "unmixer"):
            raise InputError(
                "responses resample a library, but none was given. Set endmembers, or leave responses out."
            )
        if self.resume and not has("out"):
            raise InputError("resume needs out, the folder of the interrupted run.")
        if has("confidence") and not (has("uncertainty", "calibration", "unmixer") or self.method == "cover"):
            raise InputError("confidence is the level of the intervals. Set uncertainty too.")

    def _check_model(self) -> None:
        model = self.physics()
        if self.method == "bcd" and (self.chooses_model or not model.lifted.traits.is_papers):
            raise InputError("The paper's solver has no such model. Leave the model out, or use the method auto.")

    @property
    def chooses_model(self) -> bool:
        return isinstance(self.model, str) and self.model.lower() == "auto"

    @property
    def leaves_model_open(self) -> bool:
        """Whether nothing names a model, so that several are weighed."""
        return self.model is None and self.method == "auto" and not any(map(self.is_set, (*_MODEL, "calibration")))

    @property
    def own_model(self) -> Any:
        """The model, if it is not given by its name."""
        return None if isinstance(self.model, str) else self.model

    def physics(self, wavelengths: Any = None) -> Any:
        """The mixing model. Where the data are to choose it, the default stands in until they have."""
        from .._models import make_model  # It loads torch, which the command's --help does without.

        options: dict[str, Any] = {
            "illumination": self.illumination,
            "negative_probability": self.negative_probability,
            "wavelengths": wavelengths,
        }
        if not self.chooses_model:
            return make_model(
                "multilinear" if self.model is None else self.model, linear=self.linear, hapke=self.hapke, **options
            )
        if self.linear:
            raise InputError("linear asks for the linear model, but the model is auto. Choose one.")
        make_model(hapke=self.hapke)  # This checks the angles, which Hapke's model is then tried with.
        return make_model(**options)

    @property
    def is_watched(self) -> bool:
        return self.log_dir is not None or self.callback is not None

    @property
    def budget(self) -> int:
        return self.memory or DEFAULT_MEMORY


def _of_step(step: str) -> tuple[str, ...]:
    return tuple(setting.name for setting in fields(Settings) if setting.metadata["step"] == step)


READING = _of_step(_READ)
FITTING = _of_step(_FIT)
WATCHING = _of_step(_WATCH)
MAPPING = _of_step(_MAP)
LIBRARIES = ("endmembers", "init", "names_from")
# A run may set these for an unmixer that was fitted without them.
ADJUSTABLE = ("smoothness", "uncertainty", "confidence", "weight_bands")

# Where no physics are weighed, these values are what the defaults come to, and the manifests of such runs hold them.
_NEUTRAL = {"model": "multilinear", "adapt": False, "weight_bands": False}
_MODEL = ("model", "linear", "hapke", "illumination", "negative_probability")
_NARROWING = ("select", "max_per_pixel")
_NOT_FOR_ANY = ("adapt", "finder", "smoothness", "weight_bands", "calibration", *_NARROWING)
# The settings that each method other than "auto" has no use for.
_NOT_FOR = {
    "bcd": (*_NOT_FOR_ANY, "uncertainty", "illumination", "negative_probability"),
    "cover": (*_NOT_FOR_ANY, *_MODEL, "init", "max_steps", "tol", "log_dir", "callback"),
    "features": (
        *("adapt", "finder", "smoothness", "weight_bands", "uncertainty", "calibration", "max_per_pixel"),
        *(*_MODEL, "init", "max_steps", "tol", "log_dir", "callback"),
    ),
}


def refuse_others(given: Iterable[str], allowed: Collection[str], taker: str) -> None:
    """For a function that takes the settings of only some steps."""
    homes = {
        "Unmixer()": FITTING,
        "Unmixer.fit": WATCHING,
        "Unmixer.fit, transform or unmix": READING,
        "Unmixer.unmix": MAPPING,
    }
    for name in given:
        if name not in allowed:
            home = next((f" Pass it to {home}." for home, names in homes.items() if name in names), "")
            raise TypeError(f"{taker} takes no argument {name!r}.{home}")


class _Rule(NamedTuple):
    holds: Callable[[Any], Any]
    wanted: str


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_flag(value: Any) -> bool:
    return type(value).__name__ in ("bool", "bool_")  # Python's or numpy's, which is not loaded here.


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


_TYPES = {
    bool: _Rule(_is_flag, "true or false"),
    int: _Rule(_is_whole, "a whole number"),
    float: _Rule(_is_real, "a number"),
}
_PATH = _Rule(lambda value: isinstance(value, str | os.PathLike) and os.fspath(value), "a path")
_NAME = _Rule(lambda value: isinstance(value, str), "a name")
_COUNT = _Rule(lambda value: value >= 1, "1 or more")
_SCALE = _Rule(lambda value: 0 < value < math.inf, "above 0")
_RULES = {
    "n_endmembers": _COUNT,
    "max_per_pixel": _COUNT,
    "max_steps": _Rule(lambda value: value >= 0, "1 or more"),
    "select": _Rule(lambda value: _is_auto(value) or (_is_whole(value) and value >= 1), '1 or more, or "auto"'),
    "tol": _Rule(lambda value: 0 <= value < math.inf, "0 or more"),
    "seed": _Rule(lambda value: 0 <= value < 2**63, "0 or more"),
    "confidence": _Rule(lambda value: 0 < value < 1, "between 0 and 1"),
    "smoothness": _Rule(
        lambda value: value is None or _is_auto(value) or (_is_real(value) and 0 <= value <= 1e6),
        'from 0 to 1e6, or "auto"',
    ),
    "shift": _Rule(
        lambda value: _is_auto(value) or (_is_real(value) and abs(value) <= 100), 'from −100 to 100 nm, or "auto"'
    ),
    "scale": _SCALE,
    "library_scale": _SCALE,
    "offset": _Rule(lambda value: abs(value) <= 2, "in reflectance, as -0.1 is for 1,000 in 10,000"),
    "sensor": _NAME,
    "variable": _NAME,
    "responses": _PATH,
    "out": _PATH,
    "log_dir": _PATH,
    "callback": _Rule(callable, "a function of a Snapshot"),
}


def _checked(name: str, value: Any, kind: Any) -> Any:
    """The value, as a plain bool, int or float if it is to be one."""
    if isinstance(kind, tuple) and value not in kind:
        raise InputError(f"{name} is {value!r:.60}. Choose {' or '.join(map(repr, kind))}.")
    if kind in _TYPES and name != "hapke":  # That one is two numbers, which its model checks.
        _require(_TYPES[kind], name, value)
        value = kind(value)
    if name in _RULES:
        _require(_RULES[name], name, value)
    return value


def _require(rule: _Rule, name: str, value: Any) -> None:
    if not rule.holds(value):
        raise InputError(f"{name} is {value!r:.60}. It must be {rule.wanted}.")
