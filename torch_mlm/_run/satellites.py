"""Sentinel-2A, 2B and 2C go into one run, though their bands differ a little. Each sees a library in its own way."""

import copy
from dataclasses import replace

import numpy as np
import torch

from .._io.image import Input, have_same_wavelengths
from .._io.libraries.load import load_library
from .._methods import Method
from .._methods.inversion import Inversion
from .job import Job

_DARKEST = 1e-4  # It keeps the ratio of two black values at 1.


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
