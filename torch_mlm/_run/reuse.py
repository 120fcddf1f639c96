"""A fitted method on other bands: those of a later cube, or of another of Sentinel-2's satellites in one run."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError, flag
from .._common.remarks import Remarks
from .._io.band_names import distinct_keys
from .._io.bands import describe_bands
from .._io.cube import Cube
from .._io.image import Input, have_same_wavelengths
from .._io.libraries.load import Library, load_library
from .._io.libraries.pairing import on_bands
from .._io.spectra.base import Spectra
from .._methods.base import Method
from .._methods.blend.method import ModelWeighing
from .._methods.calibrated import Calibrated
from .._methods.inversion import Inversion
from .._methods.known.method import Known, KnownWeighing
from .._methods.options import NOISE, MethodOptions
from .._methods.records import Bands
from .._models.describe import describe, restore
from .inputs import Inputs, drop_wild_bands
from .job import Job, gather
from .libraries import Libraries
from .settings import Settings

_SAME_WAVELENGTH = 0.5  # nm
_MULTISPECTRAL = 16  # With up to so many bands, a spectrum says nothing of what lies between them.
_USUAL_WIDTH = 20.0  # nm, for a band that states none

_DARKEST = 1e-4  # It keeps the ratio of two black values at 1.


def plan_reuse(settings: Settings, inputs: Inputs, fitted: Method) -> Job:
    """The method serves as it is if it can. Otherwise its spectra and its model are given to a new one."""
    cube = inputs.first.cube
    adjusted = _adjusted_options(settings, fitted.options)
    has_same_bands = _are_same(fitted.bands, cube)
    remarks = Remarks()
    if has_same_bands and (fitted.bands.used & inputs.used).any():
        inputs.restrict(fitted.bands.used)
        remarks.note(*drop_wild_bands(inputs))
    if not has_same_bands:
        obstacle = f"The unmixer was fitted on other bands than those of {inputs.first.label}"
    elif remarks:
        obstacle = f"The unmixer uses bands that are wild here, {describe_bands(fitted.bands.used & ~inputs.used)}"
    elif (missing := fitted.bands.used & ~inputs.used).any():
        obstacle = f"The unmixer uses the bands {describe_bands(missing)}, which this run does not"
    elif adjusted:
        obstacle = f"The unmixer was fitted with another {' and '.join(adjusted)}"
    else:
        return Job(settings, inputs, Libraries(), fitted, None)
    if fitted.tied_to_scene:
        raise InputError(f"{obstacle}, and {fitted.tied_to_scene}. Fit a new one to this cube.")

    remarks.note(f"{obstacle}, so only its spectra and its model were kept.")
    values = np.where(fitted.bands.used, fitted.bands.widen(fitted.endmembers), np.nan)
    if not has_same_bands:
        values = _resampled(values, fitted.bands, cube, settings.responses, remarks)
    known = Library(values, fitted.materials.names, fitted.materials.classes, remarks)
    libraries = Libraries(known, calibration=fitted.calibration)
    given, bands = gather(libraries, settings, inputs)
    if has_same_bands:
        bands = replace(bands, wavelengths=fitted.bands.wavelengths, shift=fitted.bands.shift)
    kept = {name: getattr(fitted.options, name) for name in (*NOISE, "max_per_pixel", "hapke")}
    kind = Known if fitted.calibration is None else Calibrated
    if isinstance(fitted, ModelWeighing):
        kind, given.blend = KnownWeighing, fitted.blend.content()
    model = restore(describe(fitted.model), fitted.own_model, bands.used_wavelengths)
    method = kind(MethodOptions(**kept | adjusted), model, bands)
    return Job(settings, inputs, libraries, method, given)


def _adjusted_options(settings: Settings, options: MethodOptions) -> dict[str, Any]:
    """Those that the user has set for this run, and that the unmixer did not have."""
    asked = {name: getattr(settings, name) for name in NOISE if settings.is_set(name)}
    return {name: value for name, value in asked.items() if value != getattr(options, name)}


def _are_same(bands: Bands, cube: Cube) -> bool:
    if len(bands.used) != cube.bands:
        return False
    if bands.wavelengths is not None and cube.wavelengths is not None:
        return bool(np.abs(bands.wavelengths - cube.wavelengths).max() <= _SAME_WAVELENGTH)
    before, now = distinct_keys(bands.names), distinct_keys(cube.band_names)
    is_shuffled = before is not None and now is not None and before != now and set(before) == set(now)
    return not is_shuffled


def _resampled(values: np.ndarray, bands: Bands, cube: Cube, responses: Any, remarks: Remarks) -> np.ndarray:
    """Spectra on the unmixer's bands, as the cube's sensor would see them. NaN where that cannot be told."""
    has_wavelengths = bands.wavelengths is not None and (cube.wavelengths is not None or responses is not None)
    has_names = bands.names is not None and cube.band_names is not None
    if not (has_wavelengths or has_names):
        lacking = "the cube that it was fitted on" if bands.wavelengths is None else "this cube"
        raise InputError(
            f"The unmixer has {len(bands.used)} bands and the cube {cube.bands}. Its spectra cannot be resampled, "
            f"because {lacking} lists no wavelengths. Set {flag('wavelengths')} for that one."
        )
    if not has_wavelengths or len(bands.used) > _MULTISPECTRAL:
        true_wavelengths = (
            bands.wavelengths + bands.shift if has_wavelengths and bands.wavelengths is not None else None
        )
        spectra = Spectra(values, true_wavelengths, band_names=bands.names)
        return on_bands(values, spectra, cube, responses, remarks)
    if cube.bands > _MULTISPECTRAL or cube.wavelengths is None:
        raise InputError(
            f"The unmixer has only {len(bands.used)} bands, which do not tell what its spectra are in the cube's "
            f"{cube.bands}. Fit a new one to this cube."
        )
    remarks.note("Each band of the cube was paired with the unmixer's that covers the same wavelengths.")
    return _paired(values, bands, cube)


def _paired(values: np.ndarray, bands: Bands, cube: Cube) -> np.ndarray:
    """Between two multispectral sensors. Two bands are a pair if the centre of each lies within the other."""
    assert bands.wavelengths is not None and cube.wavelengths is not None
    gaps = np.abs(cube.wavelengths[:, None] - bands.wavelengths)
    nearest = gaps.argmin(1)
    own_widths = _USUAL_WIDTH if bands.widths is None else bands.widths[nearest]
    widths = np.minimum(own_widths, _USUAL_WIDTH if cube.widths is None else cube.widths)
    return np.where(gaps.min(1) <= widths / 2, values[:, nearest], np.nan)


def on_own_bands(method: Method, job: Job, item: Input) -> Method:
    """The method, which was fitted on the first cube's bands, with the library resampled to this cube's."""
    settings = job.settings
    first = job.inputs.first
    if settings.endmembers is None or not isinstance(method, Inversion) or have_same_wavelengths(first, item):
        return method

    def as_seen_in(cube: Input) -> np.ndarray:
        library = load_library(settings.endmembers, cube.cube, settings.responses, scale=settings.library_scale)
        return library.values[:, method.bands.used].clip(_DARKEST)

    # A ratio carries over to spectra that were adapted. Those of regions come after the library's, and stay.
    ratios = np.ones((max(method.m, len(job.libraries.spectra(first.shape[-1], None))), method.bands.count))
    of_library = np.nan_to_num(as_seen_in(item) / as_seen_in(first), nan=1)
    ratios[: len(of_library)] = of_library
    rows = method.materials.library_index or list(range(method.m))

    own = copy.deepcopy(method)
    own.bands = replace(method.bands, wavelengths=item.wavelengths, widths=item.cube.widths)
    own.set_endmembers(
        method.model.clip(method.endmembers.detach().cpu() * torch.from_numpy(ratios[rows])), job.inputs.dtype
    )
    return own
