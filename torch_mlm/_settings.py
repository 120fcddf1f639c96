"""Every setting of a run, checked once. The command's flags and a config's keys are these fields."""

import math
import numbers
import os
from dataclasses import dataclass, field, fields
from typing import Any

from ._sizes import DEFAULT_MEMORY, to_bytes

LIBRARIES = ("endmembers", "init", "names_from")
READING = ("scale", "offset", "sensor", "white", "dark", "mask", "bands", "wavelengths", "variable", "band_axis")


def _setting(default: Any, kind: Any, about: str, metavar: str | None = None) -> Any:
    """`kind` is a type, a tuple of choices, "path", or None for what only Python can pass."""
    return field(default=default, metadata={"kind": kind, "help": about, "metavar": metavar})


def weight(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else float(text)


def count(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else int(text)


@dataclass
class Settings:
    n_endmembers: int | None = _setting(None, int, "how many materials; estimated by default", "M")
    endmembers: Any = _setting(None, "path", "known spectra, held fixed; repeat it for several files", "LIBRARY")
    init: Any = _setting(None, "path", "spectra to start from", "LIBRARY")
    regions: Any = _setting(
        None, "path", "known spectra from the cube: a vector file, a label image or a table", "FILE"
    )
    classes: Any = _setting(None, str, "the column of the library, or of the regions, that holds the classes", "COLUMN")
    select: Any = _setting(None, count, "keep only so many of the given spectra, or with auto those in the scene", "N")
    max_per_pixel: int | None = _setting(None, int, "the most spectra in one pixel", "N")
    calibration: Any = _setting(None, "path", "from torch-mlm calibrate; it brings its spectra and model", "FILE")
    method: str = _setting(
        "auto", ("auto", "bcd", "cover"), "bcd is the paper's solver; cover gives classes' fractions"
    )
    model: Any = _setting("multilinear", str, "the mixing model by name, or auto to let the data choose", "NAME")
    finder: str = _setting("auto", ("auto", "pure", "simplex", "archetypes"), "how spectra are learned")
    linear: bool = _setting(False, bool, "the same as the model linear")
    hapke: Any = _setting(None, float, "Hapke's model, for powders seen at these angles, in degrees")
    illumination: bool = _setting(
        False, bool, "fit a brightness factor to each pixel, so that shadow is not scattering"
    )
    negative_probability: bool = _setting(False, bool, "allow P below 0")
    max_steps: int | None = _setting(None, int, "the most steps, over all stages", "N")
    tol: float | None = _setting(None, float, "the stopping tolerance; 0 runs all steps")
    smoothness: Any = _setting(0.0, weight, "the spatial prior's weight, or auto", "WEIGHT")
    uncertainty: bool = _setting(False, bool, "also give errors, intervals and the significance of P")
    confidence: float = _setting(0.9, float, "the level of those intervals (0.9)", "LEVEL")
    weight_bands: bool = _setting(False, bool, "weigh each band by its estimated noise")
    scale: float | None = _setting(None, float, "reflectance = stored value / scale + offset")
    offset: float | None = _setting(None, float, "in reflectance: -0.1 for Sentinel-2 since 2022")
    sensor: str | None = _setting(None, str, "whose bands a bare stack holds, such as sentinel2 or landsat8", "NAME")
    white: Any = _setting(None, "path", "a white reference for raw counts: an image or a spectrum", "FILE")
    dark: Any = _setting(None, "path", "the dark reference that goes with it", "FILE")
    library_scale: float | None = _setting(None, float, "the stored value of white in the libraries", "SCALE")
    mask: Any = _setting(None, "path", "an image that is non-zero where pixels are to be used", "FILE")
    bands: Any = _setting(None, str, "the bands to use, as in 1-100,120-200 or 400-1300,1500-1750nm", "RANGES")
    wavelengths: Any = _setting(None, "path", "the cube's wavelengths, as a text file of numbers", "FILE")
    variable: str | None = _setting(None, str, "the cube's name within its file", "NAME")
    band_axis: int | None = _setting(None, int, "which axis of the stored array holds the bands, from 0", "AXIS")
    responses: Any = _setting(None, "path", "a table of sensor responses to resample libraries by", "FILE")
    names_from: Any = _setting(None, "path", "name learned endmembers after their nearest spectra here", "LIBRARY")
    out: Any = _setting(None, "path", "a new or empty folder for the result (CUBE_unmixed)", "FOLDER")
    format: str = _setting("geotiff", ("geotiff", "envi", "zarr"), "of the maps")
    memory: Any = _setting(None, str, "the memory budget (500MB)", "SIZE")
    resume: bool = _setting(False, bool, "finish an interrupted run")
    seed: int = _setting(0, int, "of the random choices (0)")
    device: Any = _setting(None, str, "the torch device")
    log_dir: Any = _setting(None, "path", "log the convergence there, for TensorBoard", "FOLDER")
    reference: Any = _setting(None, None, "the truth, for logging only")

    def __post_init__(self) -> None:
        for item in fields(self):
            self._check_type(item.name, item.metadata["kind"], item.default)
        limits = {
            "n_endmembers": (lambda v: v >= 1, "1 or more"),
            "max_steps": (lambda v: v >= (self.method != "bcd"), "1 or more"),
            "tol": (lambda v: 0 <= v < math.inf, "0 or more"),
            "scale": (lambda v: 0 < v < math.inf, "above 0"),
            "library_scale": (lambda v: 0 < v < math.inf, "above 0"),
            "offset": (lambda v: abs(v) <= 2, "in reflectance, as -0.1 is for 1,000 in 10,000"),
            "max_per_pixel": (lambda v: v >= 1, "1 or more"),
            "select": (
                lambda v: v == "auto" if isinstance(v, str) else _is_whole(v) and v >= 1,
                '1 or more, or "auto"',
            ),
            "seed": (lambda v: 0 <= v < 2**63, "0 or more"),
            "confidence": (lambda v: 0 < v < 1, "between 0 and 1"),
            "smoothness": (lambda v: v == "auto" or (_is_real(v) and 0 <= v <= 1e6), 'from 0 to 1e6, or "auto"'),
        }
        for name, (test, wanted) in limits.items():
            if (value := getattr(self, name)) is not None and not test(value):
                raise ValueError(f"{name} is {value!r:.60}. It must be {wanted}.")
        self.smoothness = self.smoothness if self.smoothness == "auto" else float(self.smoothness or 0)
        self.memory = None if self.memory is None else to_bytes(self.memory)
        self.select = int(self.select) if _is_whole(self.select) else self.select
        self._check_combinations()
        self.hapke = None if self.hapke is None else tuple(map(float, self.hapke))

    def _check_type(self, name: str, kind: Any, default: Any) -> None:
        value = getattr(self, name)
        if isinstance(kind, tuple) and value not in kind:
            raise ValueError(f"{name} is {value!r:.60}. Choose {' or '.join(map(repr, kind))}.")
        if value is None and default is None:
            return
        if name in ("out", "log_dir", "responses") and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
            raise ValueError(f"{name} is {value!r:.60}. It must be a path.")
        if name in ("sensor", "variable") and not isinstance(value, str):
            raise ValueError(f"{name} is {value!r:.60}. It must be a name.")
        if kind in (bool, int, float) and name != "hapke":
            flag = isinstance(value, bool) or type(value).__name__ in ("bool", "bool_")
            if not (
                flag if kind is bool else _is_real(value) and (kind is float or isinstance(value, numbers.Integral))
            ):
                wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
                raise ValueError(f"{name} is {value!r:.60}. It must be {wanted}.")
            setattr(self, name, kind(value))

    def _check_combinations(self) -> None:
        beyond = ("smoothness", "uncertainty", "illumination", "negative_probability", "weight_bands")
        narrowing, fitting = (
            ("select", "max_per_pixel"),
            ("model", "linear", "hapke", "illumination", "negative_probability"),
        )
        clashes = [
            (self.method == "bcd", "The paper's solver has no {}", (*beyond, *narrowing, "calibration")),
            (
                self.method == "cover",
                "The method cover has no {}",
                (
                    *fitting,
                    *narrowing,
                    "smoothness",
                    "weight_bands",
                    "calibration",
                    "init",
                    "max_steps",
                    "tol",
                    "log_dir",
                ),
            ),
            (
                self.calibration is not None,
                "A calibration brings its own spectra and model, so it takes no {}",
                (*fitting, *narrowing, "endmembers", "init", "regions"),
            ),
            (
                self.max_per_pixel is not None,
                "max_per_pixel treats each pixel alone, so it takes no {}",
                ("smoothness",),
            ),
        ]
        defaults = {item.name: item.default for item in fields(self)}
        for applies, message, names in clashes:
            for name in names if applies else ():
                value = getattr(self, name)
                if value is not None and (defaults[name] is None or value != defaults[name]):
                    raise ValueError(
                        f"{message.format(name)}. Leave it out"
                        + (", or use the method auto." if self.method != "auto" else ".")
                    )
        needing = {"select": self.select, "classes": self.classes, "The method cover": self.method == "cover" or None}
        for name, value in needing.items():
            if (
                value is not None
                and self.endmembers is None
                and self.regions is None
                and (name != "classes" or self.names_from is None)
            ):
                raise ValueError(f"{name} needs known spectra. Set endmembers or regions.")
        if self.library_scale is not None and all(getattr(self, name) is None for name in LIBRARIES):
            raise ValueError(
                "library_scale is the scale of a library, but none was given. Set endmembers, or use scale."
            )
        if self.finder != "auto" and self.method != "auto":
            raise ValueError(f"The method {self.method} has no finder. Leave one of the two out.")
        physics = self.physics()
        if self.method == "bcd" and (self.chooses_model or not physics.lifted.traits.is_papers):
            raise ValueError("The paper's solver has no such model. Leave the model out, or use the method auto.")
        if self.resume and self.out is None:
            raise ValueError("resume needs out, the folder of the interrupted run.")
        if self.responses is not None and all(
            v is None for v in (self.endmembers, self.init, self.names_from, self.calibration)
        ):
            raise ValueError(
                "responses resample a library, but none was given. Set endmembers, or leave responses out."
            )
        if self.confidence != 0.9 and not (self.uncertainty or self.method == "cover" or self.calibration is not None):
            raise ValueError("confidence is the level of the intervals. Set uncertainty too.")

    @property
    def chooses_model(self) -> bool:
        return isinstance(self.model, str) and self.model.lower() == "auto"

    def physics(self) -> Any:
        """The mixing model. Where the data are to choose it, the default stands in until they have."""
        from ._models import make_model  # It loads torch, which the command's --help does without.

        if self.chooses_model and self.linear:
            raise ValueError("linear asks for the linear model, but the model is auto. Choose one.")
        extras: dict[str, Any] = {"illumination": self.illumination, "negative_probability": self.negative_probability}
        if self.chooses_model:
            make_model(hapke=self.hapke)
            return make_model(**extras)
        return make_model(self.model, linear=self.linear, hapke=self.hapke, **extras)

    @property
    def needs_noise(self) -> bool:
        return bool(self.uncertainty or self.smoothness or self.weight_bands)

    @property
    def needs_pixels(self) -> bool:
        """Whether something must be learned from a sample, even with known spectra."""
        return self.needs_noise or self.chooses_model or self.select is not None or self.method == "cover"

    @property
    def budget(self) -> int:
        return self.memory or DEFAULT_MEMORY


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
