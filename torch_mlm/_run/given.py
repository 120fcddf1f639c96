"""The spectra that a run is given, from libraries, regions or a calibration, and whether they suit the scene."""

import numpy as np

from .._calibration import Calibration
from .._io.errors import flag
from .._io.image import Input
from .._io.libraries.load import Library, distinct, given_labels, load_library
from .._io.regions import load_regions
from .._settings import Settings

MOST_SPECTRA = 20_000


def library(name: str, settings: Settings, item: Input) -> Library | None:
    if (source := getattr(settings, name)) is None:
        return None
    labelled = name == "endmembers" or (
        name == "names_from" and settings.endmembers is None and settings.regions is None
    )
    classes = settings.classes if labelled and (settings.regions is None or isinstance(settings.classes, str)) else None
    return load_library(source, item.cube, settings.responses, name, settings.library_scale, classes)


def known_spectra(settings: Settings, item: Input, calibration: Calibration | None) -> Library | None:
    if calibration:
        return load_library(calibration, item.cube, settings.responses, "The calibration's spectra")
    known, column = (
        library("endmembers", settings, item),
        settings.classes if isinstance(settings.classes, str) else None,
    )
    if settings.regions is not None:
        own = load_regions(settings.regions, item, column, settings.method == "cover")
        if known:
            classes = (
                [*(known.classes or known.names), *(own.classes or own.names)] if known.classes or own.classes else None
            )
            own = Library(
                np.concatenate([known.values, own.values]),
                distinct(known.names + own.names),
                classes,
                known.notes + own.notes,
            )
        known = own
        if settings.classes is not None and column is None:
            known.classes = given_labels(settings.classes, known.names)
    if known and len(known.names) > MOST_SPECTRA:
        raise ValueError(f"{len(known.names):,} spectra are given, and the limit is {MOST_SPECTRA:,}. Leave some out.")
    if known and settings.method == "cover" and len(set(known.classes or ())) < 2:
        raise ValueError(f"The method cover needs two or more classes of spectra. Set {flag('classes')}.")
    return known


def brightness_warnings(spectra: np.ndarray, pixels: np.ndarray) -> list[str]:
    """Mixing and scattering cannot brighten spectra, and seldom darken every pixel by half."""
    if len(pixels) < 30 or not len(spectra):
        return []
    own, (usual, bright) = spectra.mean(1), np.quantile(pixels.mean(1), [0.5, 0.99])
    advice = f"Check the library's scale, {flag('library_scale')}, and the cube's, {flag('scale')}."
    if bright < 0.75 * own.min() or (len(own) <= 30 and bright < 0.5 * np.median(own)):
        return [
            f"The library is far brighter than the scene: its spectra average {own.mean():.2g}, and the "
            f"brightest pixels {bright:.2g}. {advice}"
        ]
    if usual > 2 * own.max():
        return [
            f"The library is far darker than the scene: its brightest spectrum averages {own.max():.2g}, and a "
            f"usual pixel {usual:.2g}. {advice}"
        ]
    return []
