"""`calibrate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..._common.errors import InputError
from ..._common.files import is_path
from ..._common.ranks import Ranks
from ..._common.tensors import host_default
from ..._io.dates import split_dates
from ..._io.image import Input
from ..._io.libraries.load import Library, load_library
from ..._io.places import Cover, Plots
from ..._io.reading import Reading
from ..._io.regions import mean_spectra
from ..._models import Physics, make_model
from ..._models.describe import describe
from ..._results.calibration import Calibration, TrainingPlots, weigh
from ..._results.data import class_members
from ..._run.inputs import Inputs
from ..._run.libraries import drop_uncovered_bands, read_libraries
from ..._run.settings import READING, Settings, refuse_others
from ..._solvers.threads import serial_torch
from .factors import ClassedLibrary, candidates, choose_model, factors_of, own_bands, solve_optically, why_undetermined
from .regression import Lesson, learn
from .samples import FractionSource, read_samples

_PIXELS_AT_ONCE = 8192


@host_default()
def calibrate(
    spectra: Any = None,
    fractions: Any = None,
    endmembers: Any = None,
    *,
    classes: Any = None,
    names: Sequence[str] | None = None,
    crs: Any = None,
    densities: Any = None,
    grain_sizes: Any = None,
    model: str = "auto",
    hapke: tuple[float, float] | None = None,
    illumination: bool = False,
    seed: int = 0,
    **reading: Any,
) -> Calibration:
    """Learn what turns optical fractions into measured ones, from a laboratory's mixtures or from field plots.

    Args:
        spectra: of k mixtures or plots, (k, bands) or a path. Or the cube, or the list of cubes, that holds the plots.
        fractions: (k, m), or a table with a column to each material that was measured, and perhaps one named `site`.
            For cubes: a table with coordinates, a vector file, or an image. NaN or a blank is not measured.
        endmembers, classes: the library, as for `unmix`.
        names: of the fractions' columns or bands, if they have none and are not in the library's order.
        crs: the projection of the plots' x and y, if it is not the cube's.
        densities, grain_sizes: (m,) or by name. Without mixtures, they give fractions by mass, under Hapke's model.
        model, hapke, illumination, seed: as for `unmix`. By default the measurements choose_model the model.
        reading: how `spectra` and `endmembers` are read, as for `unmix`.

    >>> import numpy as np
    >>> E, weighed = np.array([[0.2, 0.4, 0.3], [0.8, 0.5, 0.1]]), np.array([[0.2, 0.8], [0.5, 0.5], [0.8, 0.2]])
    >>> optical = weighed * [2, 1] / (weighed @ [2, 1])[:, None]
    >>> factors = calibrate(optical @ E, weighed, E, model="linear").factors
    >>> round(float(factors[1] / factors[0]), 3)
    2.0
    """
    refuse_others(reading, (*READING, "responses", "library_scale"), "calibrate")
    if endmembers is None:
        raise InputError("A calibration needs the pure materials' spectra. Set endmembers.")
    if not isinstance(model, str):
        raise InputError("A calibration is saved with its model's name, so it takes a built-in model. Name one.")
    has_properties = densities is not None or grain_sizes is not None
    if (spectra is None) != has_properties or (fractions is None) != has_properties:
        raise InputError("Give either the mixtures' spectra and their fractions, or densities and grain sizes.")
    settings = Settings(
        endmembers=endmembers,
        classes=classes,
        model=model,
        hapke=hapke,
        illumination=illumination,
        seed=seed,
        **reading,
    )
    if has_properties:
        return _from_properties(settings, densities, grain_sizes)
    return _from_measurements(settings, spectra, FractionSource(fractions, names, crs))


def _from_properties(settings: Settings, densities: Any, grain_sizes: Any) -> Calibration:
    cube = own_bands(settings.endmembers, settings.wavelengths)
    library = load_library(settings.endmembers, cube, scale=settings.library_scale, classes=settings.classes)
    classes = None if settings.classes is None else library.classes
    name = "hapke" if settings.chooses_model else settings.model
    model = make_model(name, hapke=settings.hapke, illumination=settings.illumination, wavelengths=cube.wavelengths)
    return Calibration(
        library.values,
        library.names,
        cube.wavelengths,
        **_model_fields(model),
        factors=factors_of(list(dict.fromkeys(classes or library.names)), densities, grain_sizes),
        mixtures=0,
        rmse=None,
        errors=None,
        evidence=[],
        classes=classes,
    )


def _from_measurements(settings: Settings, source: Any, given: FractionSource) -> Calibration:
    reading = Reading(variable=settings.variable, band_axis=settings.band_axis)
    cubes = [date for cube in _cubes(source) for date in split_dates(cube, reading)]
    with Inputs(cubes, settings, Ranks(False), many=False) as inputs:
        library = read_libraries(settings, inputs).endmembers
        assert library is not None
        drop_uncovered_bands(library.values, inputs)
        samples, classes, plots = read_samples(inputs.good, library, given, by_class=settings.classes is not None)
        used = inputs.used
        wavelengths = inputs.first.wavelengths
        materials = list(dict.fromkeys(classes or library.names))
        spectra = _spectra(library, classes or library.names, used)

        doubt = why_undetermined(samples, materials)
        if doubt and not samples.are_many:
            raise InputError(doubt)
        if settings.chooses_model:
            models = candidates(len(library.names), settings.hapke, settings.illumination)
        else:
            models = [settings.physics(None if wavelengths is None else wavelengths[used])]
        with serial_torch():
            choice = choose_model(models, samples, spectra, can_weigh=doubt is None)
            lesson = learn(samples, spectra, choice, settings.seed)
        mapped = (
            lesson.fitted.numpy() if plots is None else _mapped_at(plots, inputs.good, choice.model, spectra, lesson)
        )
        held_out = lesson.held_out.numpy() + mapped - lesson.fitted.numpy()
    return Calibration(
        np.where(used, library.values.clip(0, 1), np.nan),
        library.names,
        wavelengths,
        **_model_fields(choice.model),
        factors=lesson.factors.numpy(),
        mixtures=len(samples),
        rmse=float(lesson.errors.square().nanmean().sqrt()),
        errors=lesson.errors.numpy(),
        evidence=choice.evidence,
        classes=classes,
        correction=lesson.correction,
        plots=TrainingPlots(
            materials, *(values.astype(np.float32) for values in (samples.known.numpy(), mapped, held_out))
        ),
        appearance=lesson.appearance,
        shares_by_light=len(samples.measured) < len(materials),
    )


def _mapped_at(plots: Plots, items: list[Input], model: Physics, spectra: ClassedLibrary, lesson: Lesson) -> np.ndarray:
    """(plots, materials). Over several pixels, the mean of the map is not quite the map of their mean spectrum."""
    if len(Cover.joined(plots.covers).place) == len(plots):
        return lesson.fitted.numpy()
    totals = np.zeros(lesson.fitted.shape)
    for cover, item in zip(plots.covers, items, strict=True):
        for entries in np.array_split(cover.pixel.argsort(), len(cover.pixel) // _PIXELS_AT_ONCE + 1):
            part = cover.where(entries)
            pixels = mean_spectra([Cover.whole(np.arange(len(entries)), part.pixel)], [item], len(entries))
            usable = np.isfinite(pixels).all(1)
            if usable.any():
                X = torch.from_numpy(pixels[usable])
                fractions = weigh(solve_optically(model, X, spectra).fractions, lesson.factors)
                if lesson.correction is not None:
                    fractions = lesson.correction(X, fractions).fractions
                np.add.at(totals, part.place[usable], part.weight[usable, None] * fractions.numpy())
    return totals / totals.sum(1, keepdims=True)


def _cubes(source: Any) -> list[Any]:
    """A list of paths or of images is several cubes. Any other list is one list of spectra."""
    if not isinstance(source, list | tuple) or not source:
        return [source]
    are_cubes = all(is_path(item) or getattr(item, "ndim", 0) > 2 for item in source)
    return list(source) if are_cubes else [source]


def _spectra(library: Library, labels: list[str], used: np.ndarray) -> ClassedLibrary:
    return ClassedLibrary(torch.from_numpy(library.values[:, used].clip(0, 1)), torch.from_numpy(class_members(labels)))


def _model_fields(model: Physics) -> dict[str, Any]:
    """A model such as "scaled" has its brightness factor by its name, and so is not said to have illumination."""
    settings = describe(model)["settings"] or {}
    return {
        "model": model.name,
        "hapke": settings["hapke"] and tuple(map(float, settings["hapke"])),
        "illumination": model.unlit is not model and model.unlit.name == model.name,
    }
