"""Rows of a library that repeat an earlier row, exactly or nearly.

Merged libraries hold the same spectrum several times, often rounded differently. A fit divides one material among its
copies, which would make it look like several small ones to whatever counts or ranks spectra.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

# A copy differs from its original by less than this share of the original's length, which is finer than a spectrometer
# repeats a measurement.
_TOLERANCE = 0.005
# Spectra are first compared by their sums over so many runs of bands, which a tree can search quickly.
_RUNS_OF_BANDS = 8


def distinct_rows(library: Tensor) -> Tensor:
    """The numbers of the rows of the library (m, bands), in reflectance, that are no copy of an earlier row."""
    spectra = library.detach().cpu().double().numpy()
    radii = _TOLERANCE * np.linalg.norm(spectra, axis=1)
    outlines = _outlines(spectra)
    tree = scipy.spatial.KDTree(outlines)
    has_neighbour = tree.query_ball_point(outlines, radii, return_length=True) > 1

    is_copy = np.zeros(len(spectra), bool)
    for row in np.flatnonzero(has_neighbour):
        if is_copy[row]:
            continue
        near = np.array(tree.query_ball_point(outlines[row], radii[row]))
        later = near[near > row]
        is_copy[later] |= np.linalg.norm(spectra[later] - spectra[row], axis=1) <= radii[row]
    return torch.from_numpy(np.flatnonzero(~is_copy))


def _outlines(spectra: np.ndarray) -> np.ndarray:
    """A few numbers for each spectrum. They are an orthogonal projection, so they never overstate a distance."""
    runs = np.array_split(spectra, min(_RUNS_OF_BANDS, spectra.shape[1]), axis=1)
    return np.stack([run.sum(1) / np.sqrt(run.shape[1]) for run in runs], 1)
