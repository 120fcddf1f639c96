"""Every setting of a run, checked once. The command's flags and a config's keys are these fields."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from .._common.errors import InputError
from .._common.files import FilePath
from .._common.options import (
    ABOVE_ZERO,
    DEFAULT_MEMORY,
    ONE_OR_MORE,
    Auto,
    Limit,
    OptionGroup,
    Source,
    option,
    options_of,
    size_in_bytes,
)
from .._io.reading import Reading
from .._methods.options import NOISE, MethodOptions

if TYPE_CHECKING:  # What loads torch is imported where it is used, so that the command's --help does without.
    import numpy as np

    from .._models import Physics

_A_SHIFT = Limit(lambda value: abs(value) <= 100, "from −100 to 100 nm, or 'auto'")


@dataclass(kw_only=True)
class SpectraOptions(OptionGroup):
    """Where the spectra come from."""

    n_endmembers: int | None = option(None, "how many materials; estimated by default", "M", limit=ONE_OR_MORE)
    endmembers: Source = option(None, "known spectra, held fixed; repeat it for several files", "LIBRARY", repeats=True)
    init: Source = option(None, "spectra to start from", "LIBRARY", repeats=True)
    regions: Source = option(None, "known spectra from the cube: vectors, labels or a table", "FILE")
    classes: str | object = option(None, "the column of classes in the library or the regions", "COLUMN")
    calibration: Source = option(None, "from torch-mlm calibrate; it brings its spectra and model", "FILE")
    unmixer: Source = option(None, "apply what was learned before: its file, or a result's folder", "PATH")
    names_from: Source = option(None, "name learned spectra after their nearest ones here", "LIBRARY", repeats=True)
    library_scale: float | None = option(None, "the stored value of white in the libraries", "SCALE", limit=ABOVE_ZERO)
    responses: FilePath | None = option(None, "a table of sensor responses to resample libraries by", "FILE")
    shift: float | Auto | None = option(
        None, "nm to add to the cube's wavelengths, or auto to measure it", "NM", limit=_A_SHIFT
    )


@dataclass(kw_only=True)
class MapOptions(OptionGroup):
    out: FilePath | None = option(None, "a new or empty folder for the result (CUBE_unmixed)", "FOLDER")
    format: Literal["geotiff", "envi", "zarr"] = option("geotiff", "of the maps")
    memory: str | object = option(None, "the memory budget (500MB)", "SIZE")
    resume: bool = option(False, "finish an interrupted run")
    device: str | object = option(None, "the torch device")


@dataclass(kw_only=True)
class WatchOptions(OptionGroup):
    log_dir: FilePath | None = option(None, "log the convergence there, for TensorBoard", "FOLDER")
    reference: object = option(None, "the truth, for logging only")
    callback: Callable[[Any], object] | None = option(None, "a function of each step's Snapshot")


READING = tuple(options_of(Reading))
FITTING = (*options_of(SpectraOptions), *options_of(MethodOptions))
WATCHING = tuple(options_of(WatchOptions))
MAPPING = tuple(options_of(MapOptions))
LIBRARIES = ("endmembers", "init", "names_from")

_FOR_ANY_METHOD = ("method", "seed", "n_endmembers", "classes", "library_scale", "responses", "reference")
_FOR_AN_UNMIXER = ("unmixer", "responses", *NOISE, *WATCHING)


@dataclass(kw_only=True)
class Settings(WatchOptions, MapOptions, Reading, MethodOptions, SpectraOptions):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.smoothness = self.smoothness or 0.0
        if self.memory is not None:
            self.memory = size_in_bytes(self.memory)
        self._check_method()
        self._check_partners()
        model = self.physics()
        if self.method == "bcd" and (self.chooses_model or not model.lifted.traits.is_papers):
            raise InputError("The paper's solver has no such model. Leave the model out, or use the method auto.")
        if self.hapke is not None:
            self.hapke = (float(self.hapke[0]), float(self.hapke[1]))

    def _check_method(self) -> None:
        from .._methods.registry import possible_methods

        if self.unmixer is not None:
            takes = (*_FOR_AN_UNMIXER, *(["model"] if self.own_model else []))
            self.refuse_all_but(takes, "An unmixer brings all that it has learned, so it takes no {}. Leave it out.")
            return
        methods = possible_methods(self.method, is_calibrated=self.calibration is not None)
        self.suit([name for method in methods for name in method.takes], methods[0].refusal)

    def suit(self, takes: Collection[str], refusal: str) -> None:
        """Refuse the options that a method has no use for."""
        self.refuse_all_but((*_FOR_ANY_METHOD, *takes), refusal)

    def refuse_all_but(self, takes: Collection[str], refusal: str) -> None:
        for name in (*FITTING, *WATCHING):
            if name not in takes and self.is_set(name):
                raise InputError(refusal.format(name))

    def _check_partners(self) -> None:
        """What one option means only beside another."""

        def has(*names: str) -> bool:
            return any(map(self.is_set, names))

        if not has("endmembers", "regions"):
            fix = "needs known spectra. Set endmembers or regions."
            if has("select"):
                raise InputError(f"select {fix}")
            if has("classes") and not has("names_from"):
                raise InputError(f"classes {fix}")
            if self.method in ("cover", "features"):
                raise InputError(f"The method {self.method} {fix}")
        if has("library_scale") and not has(*LIBRARIES):
            raise InputError("library_scale is a library's scale, but none was given. Set endmembers, or use scale.")
        if has("responses") and not has(*LIBRARIES, "calibration", "unmixer"):
            raise InputError("responses resample a library, but none was given. Set endmembers, or leave them out.")
        if has("shift") and has("regions"):
            raise InputError("shift moves a library's spectra, and not those of regions. Leave it out.")
        if has("max_per_pixel") and has("smoothness"):
            raise InputError("max_per_pixel treats each pixel alone, so it takes no smoothness. Leave it out.")
        if has("resume") and not has("out"):
            raise InputError("resume needs out, the folder of the interrupted run.")
        if has("confidence") and not (has("uncertainty", "calibration", "unmixer") or self.method == "cover"):
            raise InputError("confidence is the level of the intervals. Set uncertainty too.")
        if self.max_steps == 0 and self.method != "bcd":  # The paper's solver then gives its start.
            raise InputError("max_steps is 0. It must be 1 or more.")

    @property
    def own_model(self) -> object:
        """The model, if it is not given by its name."""
        return None if isinstance(self.model, str) else self.model

    @property
    def for_method(self) -> MethodOptions:
        """Plain values. A method holds a user's model beside them."""
        return replace(self.part(MethodOptions), model=None if self.own_model else self.model)

    def physics(self, wavelengths: "np.ndarray | None" = None) -> "Physics":
        """The mixing model. Where the data are to choose it, the default stands in until they have."""
        from .._models import make_model

        if self.chooses_model:
            if self.linear:
                raise InputError("linear asks for the linear model, but the model is auto. Choose one.")
            make_model(hapke=self.hapke)  # This checks the angles, which Hapke's model is then tried with.
        return make_model(
            "multilinear" if self.model is None or self.chooses_model else self.model,
            linear=self.linear,
            hapke=None if self.chooses_model else self.hapke,
            illumination=self.illumination,
            negative_probability=self.negative_probability,
            wavelengths=wavelengths,
        )

    @property
    def is_watched(self) -> bool:
        return self.log_dir is not None or self.callback is not None

    @property
    def budget(self) -> int:
        return size_in_bytes(self.memory or DEFAULT_MEMORY)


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
