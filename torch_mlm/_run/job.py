"""Everything that is settled before any work: the method, and what it is given."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from .._common.errors import InputError, flag
from .._common.remarks import Remark, Topic
from .._io.axes import looks_bands_first
from .._io.bands import choose_bands
from .._methods.base import Method
from .._methods.records import Bands, Given, Materials
from .._methods.registry import choose_method
from .._models import Physics, make_model
from .._models.describe import describe
from .._models.hapke import ASSUMED_ANGLES
from .._results.data import data_of
from .._solvers.backend import job_size
from .inputs import Inputs, drop_wild_bands
from .libraries import Libraries, check_band_order, drop_uncovered_bands, extend_absent_spectra, read_libraries
from .settings import Settings
from .shift import settle_shift

_USUAL_COUNT = 5  # Of endmembers, before they are counted.


@dataclass
class Job:
    settings: Settings
    inputs: Inputs
    libraries: Libraries
    method: Method
    given: Given | None  # None if the method has been fitted before.

    @property
    def size(self) -> int:
        """That of all the cubes, whichever rank or tile their pixels fall to."""
        spectra = self.method.m if self.given is None else self.given.count or _USUAL_COUNT
        return self.method.solves * job_size(self.inputs.pixels, self.method.bands.count, spectra)


def plan(settings: Settings, inputs: Inputs) -> Job:
    """For a run that has no unmixer yet."""
    libraries = read_libraries(settings, inputs)
    if libraries.endmembers and settings.regions is None:
        check_band_order(libraries.endmembers, inputs)
    shift = settle_shift(libraries, settings, inputs)
    given, bands = gather(shift.libraries, settings, inputs)
    bands = replace(bands, shift=shift.nm)
    given.remarks.note(*shift.notes, topic=Topic.BANDS)
    kind = choose_method(settings, given)
    _check_band_axis(settings, inputs, given)
    _check_count(given, bands)
    _check_settings(settings, given, kind)
    model = _model(settings, given, bands)
    given.remarks.warn(*_left_behind(settings, model))
    return Job(settings, inputs, libraries, kind(settings.for_method, model, bands), given)


def gather(libraries: Libraries, settings: Settings, inputs: Inputs) -> tuple[Given, Bands]:
    """The libraries as a method takes them. From here on, the cubes are read only in the bands that those cover."""
    cube = inputs.first.cube
    if libraries.endmembers and not libraries.calibration:
        libraries = replace(libraries, endmembers=extend_absent_spectra(libraries.endmembers, inputs))
    remarks = libraries.remarks
    spectra = libraries.spectra(cube.bands, settings.n_endmembers)
    held = len(libraries.endmembers.names) if libraries.endmembers else 0
    count = settings.n_endmembers or len(spectra) or None
    usable = inputs.used
    remarks.note(*drop_uncovered_bands(spectra, inputs), *drop_wild_bands(inputs))
    used = inputs.used
    left_out = ~choose_bands(settings.bands, cube) | np.isnan(spectra).any(0) | (usable & ~used)
    bands = Bands(used, left_out, inputs.first.wavelengths, cube.widths, cube.band_names)

    if negative := int((spectra[:, used] < 0).sum()):
        remarks.note(f"{negative} values of the given spectra were below 0, and were clipped.")
    unclipped = torch.from_numpy(spectra[:, used].clip(min=0)).to(inputs.dtype).double()
    known = Materials()
    if library := libraries.endmembers:
        known = Materials(library.names, library.classes, held, spectra[:held, ~used].clip(0, 1))
    given = Given(
        spectra=unclipped.clamp(max=1),
        unclipped=unclipped,
        known=known,
        count=count,
        dtype=inputs.dtype,
        names_from=libraries.names_on(used),
        calibration=libraries.calibration,
        remarks=remarks,
    )
    return given, bands


def _check_count(given: Given, bands: Bands) -> None:
    if given.count is None:
        return
    if given.count < len(given.spectra):
        raise InputError(
            f"n_endmembers is {given.count}, but {len(given.spectra)} spectra are given. Raise it, or leave it out."
        )
    if not given.is_complete and given.count > bands.count:
        raise InputError(
            f"{given.count} endmembers cannot be learned from {bands.count} bands. Ask for {bands.count} or fewer."
        )


def _check_settings(settings: Settings, given: Given, kind: type[Method]) -> None:
    """What `Settings` cannot check before the spectra are read."""
    if settings.method == "cover" and len(given.known.class_names) < 2:
        raise InputError(f"The method cover needs two or more classes of spectra. Set {flag('classes')}.")
    settings.suit(kind.takes, kind.refusal)
    if given.is_complete and given.names_from:
        raise InputError("names_from names learned endmembers, but all are given. Leave it out.")
    if not (given.is_complete or kind.finds_spectra):
        raise InputError(
            f"The method {kind.name} learns no further spectra. Give them all as endmembers, and leave out "
            "n_endmembers and init."
        )
    if isinstance(settings.select, int) and settings.select > given.known.held:
        raise InputError(f"select is {settings.select}, but only {given.known.held} spectra are given. Lower it.")


def _model(settings: Settings, given: Given, bands: Bands) -> Physics:
    wavelengths = bands.used_wavelengths
    if own := given.calibration:
        return make_model(own.model, hapke=own.hapke, illumination=own.illumination, wavelengths=wavelengths)
    model = settings.physics(wavelengths)
    if model.name == "hapke" and settings.hapke is None and settings.own_model is None:
        given.remarks.insert(0, Remark(ASSUMED_ANGLES))
    return model


def _left_behind(settings: Settings, model: Physics) -> list[str]:
    """`endmembers=result` takes only the spectra, which mean something else under another model."""
    source = data_of(settings.endmembers)
    if source is None:
        return []
    before = source.inferred.model
    if before["name"] != model.name and not settings.weighs_models:
        lost = f"model, {before['name']}, and this run uses {model.name}"
    elif before["settings"] != describe(model)["settings"] and not settings.weighs_models:
        lost = f"settings of the model {model.name}"
    elif source.inferred.factors:
        lost = "calibration"
    elif source.manifest.kind == "classes" and settings.method != "cover":
        lost = "cover network"
    else:
        return []
    return [
        f"endmembers= takes a result's spectra, but not its {lost}. To keep all of it, pass unmixer=result.unmixer."
    ]


def _check_band_axis(settings: Settings, inputs: Inputs, given: Given) -> None:
    """A bare array says nothing of its axes, and a blind run has no spectra whose length would tell."""
    item = inputs.first
    is_bare = item.cube.format == "array" and item.wavelengths is None and settings.band_axis is None
    if is_bare and not given.is_complete and len(item.shape) == 3 and looks_bands_first(item.cube.read(0, item.rows)):
        raise InputError(
            f"The bands of the shape {item.shape} seem to be in its first axis, and not in the last. Set the band "
            f"axis, {flag('band_axis')}, to 0, or to -1 if the last is right."
        )
