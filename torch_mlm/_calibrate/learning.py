"""From the samples and a chosen model to the factors, the correction and their errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._calibration import Correction, weigh
from .._calibration.correction import with_network
from .._selection.cover import CoverNetwork, train_cover
from .factors import expected_errors, fit_factors, weigh_held_out
from .optics import Choice, Spectra, solve
from .regression import fit_correction
from .samples import Samples

_CLOSE = 0.05  # Where the solver's RMSE is below this, as with powders, a cover network would only blur it.
_HARMFUL = 1.1  # A few plots cannot show a small gain, so the network stays unless it multiplies the RMSE by this.
_ANY_CONFIDENCE = 0.9  # The network's own intervals are not used.


class Lesson(NamedTuple):
    factors: Tensor  # (m,)
    correction: Correction | None
    errors: Tensor  # (m,): the RMSE to expect, NaN for a material that was not measured
    fitted: Tensor  # (n, m): what the calibration gives for its own samples
    held_out: Tensor  # (n, m): what it gives for each when it has not seen it


def learn(samples: Samples, spectra: Spectra, choice: Choice, seed: int) -> Lesson:
    optical = solve(choice.model, samples.X, spectra)
    factors = torch.ones(spectra.members.shape[1], dtype=torch.float64)
    held_out = optical.fractions
    if choice.weighs:
        factors = fit_factors(optical.fractions, samples.known)
        held_out = weigh_held_out(optical.fractions, samples)
    fitted = weigh(optical.fractions, factors)
    if not samples.are_many:
        return Lesson(factors, None, expected_errors(samples, fitted, optical.misfit), fitted, held_out)

    network = _helpful_network(samples, spectra, held_out, seed)
    correction, held_out = fit_correction(samples, with_network(held_out, network, samples.X), network)
    errors = (held_out - samples.known).square().nanmean(0).sqrt()
    return Lesson(factors, correction, errors, correction(samples.X, fitted).fractions, held_out)


def _helpful_network(samples: Samples, spectra: Spectra, solved: Tensor, seed: int) -> CoverNetwork | None:
    """A network that has learned how the classes' spectra vary, if they do, and if it pays."""
    count, classes = spectra.members.shape
    error = samples.mean_square(solved).sqrt()
    if count == classes or error < _CLOSE:
        return None
    network, _ = train_cover(samples.X, spectra.E, spectra.members.argmax(1), _ANY_CONFIDENCE, seed)
    joint_error = samples.mean_square(with_network(solved, network, samples.X)).sqrt()
    return network if joint_error < _HARMFUL * error else None
