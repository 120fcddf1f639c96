"""From the samples and a chosen model to the factors, the `Correction` and their errors.

It is a Gaussian process on the physical fractions' errors. Two numbers are unknown: how much of the physical fraction
to trust, and how large the process is beside the plots' noise. Every pair is cross-validated, and the pairs are
averaged, each by how well it predicted. With few plots that is much steadier than taking the best.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._results.calibration import weigh
from ..._results.correction import (
    Correction,
    Embedding,
    kernel_between,
    on_simplex,
    relative_variance,
    shape_and_brightness,
    squared_distance_of,
    with_network,
)
from ..._results.drift import Appearance
from ..._solvers.cover_network import CoverNetwork, train_cover
from .factors import ChosenModel, ClassedLibrary, expected_errors, fit_factors, solve_optically, weigh_held_out
from .samples import TrainingSet

_TRUSTS = (1.0, 0.8, 0.6, 0.3, 0.0)
_SIGNAL_TO_NOISE = (0.01, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)  # as variances
_COMPONENTS = 16
_PHYSICAL_WEIGHT = 0.5  # In a distance, the physical fractions count for this much beside the spectrum.
_LENGTH = 3.3  # The kernel's, in units of the plots' spread. It is long, as the errors are nearly linear in a spectrum.
_MOST_CENTRES = 128  # More would slow the maps, and gain nothing with so smooth a kernel.
_SMALLEST_EIGENVALUE = 1e-8  # Directions among the centres that are weaker hold only rounding.
_USUAL_SHARE = 0.9  # So many of the plots lie within `reach` of another site's.
_POOLED_PLOTS = 10  # A material's error leans on that of all materials as if on so many further plots.
_TINY = 1e-12

_CLOSE = 0.05  # Where the solver's RMSE is below this, as with powders, a cover network would only blur it.
_HARMFUL = 1.1  # A few plots cannot show a small gain, so the network stays unless it multiplies the RMSE by this.
_ANY_CONFIDENCE = 0.9  # The network's own intervals are not used.


class _Regression(NamedTuple):
    correction: Correction
    held_out: Tensor  # (n, m): each plot's fractions, as predicted without its site


class _Lines(NamedTuple):
    """Each candidate's estimate is `trust * physical + design @ coefficients`."""

    trust: Tensor  # (candidates,)
    coefficients: Tensor  # (candidates, 1 + features, measured materials)

    def estimates(self, design: Tensor, physical: Tensor) -> Tensor:
        return self.trust[:, None, None] * physical + design @ self.coefficients


def _fit_correction(samples: TrainingSet, physical: Tensor, network: CoverNetwork | None) -> _Regression:
    """`physical` (n, m) are the plots' fractions by the physics, of which the `network` is a part."""
    measured = samples.measured
    embedding = _embedding(samples.X, physical)
    position = embedding(samples.X, physical)
    chosen = _spread_out(position.coordinates)
    centres = position.coordinates[chosen]
    likenesses = kernel_between(position.coordinates, centres)
    whitening = _whitening(centres)
    design = torch.cat([torch.ones_like(likenesses[:, :1]), likenesses @ whitening], 1)

    held_out, weights = _cross_validate(samples, design, physical)
    lines = _fit_lines(design, physical[:, measured], samples.known[:, measured])
    coefficients = torch.tensordot(weights, lines.coefficients, 1)

    own_site = samples.sites.unsqueeze(1) == samples.sites[chosen]
    nearest = squared_distance_of(likenesses.masked_fill(own_site, 0).amax(1)) + position.height
    reach = nearest.nan_to_num(posinf=1).quantile(_USUAL_SHARE).clamp(min=_TINY)
    buffers = {
        "centres": centres,
        "measured": measured,
        "trust": weights @ lines.trust,
        "bias": coefficients[0],
        "weights": whitening @ coefficients[1:],
        "reach": reach,
        "variance": _variances(samples, held_out, physical, nearest, reach),
        "physical_error": samples.mean_square(physical).sqrt(),
        "sites": torch.tensor(samples.site_count, dtype=torch.float64),
    }
    return _Regression(Correction(embedding, network, buffers), held_out)


def _embedding(X: Tensor, physical: Tensor) -> Embedding:
    shape, brightness = shape_and_brightness(X)
    mean_shape = shape.mean(0)
    _, strengths, axes = torch.linalg.svd(shape - mean_shape, full_matrices=False)
    axes = axes[:_COMPONENTS][strengths[:_COMPONENTS] >= strengths[0] * _SMALLEST_EIGENVALUE].T.contiguous()
    spreads = ((shape - mean_shape) @ axes).std(0).clamp(min=_TINY)
    # Half whitened: a weak component may be what tells two materials apart, or it may be noise.
    spectral_scales = torch.cat([(spreads * spreads[0]).rsqrt(), 1 / brightness.std(0).clamp(min=_TINY)])
    spectral_spread = (spreads.sum() / spreads[0] + 1).sqrt()
    physical_spread = physical.var(0).sum().sqrt().clamp(min=1e-3)
    physical_scales = (_PHYSICAL_WEIGHT / physical_spread).expand(physical.shape[1])
    return Embedding(mean_shape, axes, torch.cat([spectral_scales / spectral_spread, physical_scales]) / _LENGTH)


def _spread_out(points: Tensor) -> list[int]:
    """The rows that become centres. Each is the farthest from those before it, so that no plot is far from all."""
    chosen = [int((points - points.mean(0)).square().sum(1).argmin())]
    gaps = points.new_full((len(points),), torch.inf)
    while len(chosen) < _MOST_CENTRES:
        gaps = gaps.minimum((points - points[chosen[-1]]).square().sum(1))
        if gaps.max() == 0:
            break
        chosen.append(int(gaps.argmax()))
    return chosen


def _whitening(centres: Tensor) -> Tensor:
    """It turns likenesses to the centres into features on which a ridge regression is the process (Nyström's)."""
    values, vectors = torch.linalg.eigh(kernel_between(centres, centres))
    kept = values > _SMALLEST_EIGENVALUE * values[-1]
    return vectors[:, kept] / values[kept].sqrt()


def _fit_lines(design: Tensor, physical: Tensor, known: Tensor) -> _Lines:
    """A ridge regression for each pair of a trust and a signal-to-noise ratio. `known` may have NaN."""
    trusts = design.new_tensor(_TRUSTS)
    penalties = (1 / design.new_tensor(_SIGNAL_TO_NOISE)).unsqueeze(1).repeat(1, design.shape[1])
    penalties[:, 0] = 1  # The bias counts as one plot that has none.
    # What is not trusted of a physical fraction gives way to its mean.
    untrusted = (1 - trusts).unsqueeze(1) * physical.mean(0)
    errors = known - trusts[:, None, None] * physical - untrusted.unsqueeze(1)

    coefficients = design.new_zeros(len(trusts), len(penalties), design.shape[1], known.shape[1])
    patterns, pattern_of = known.isfinite().unique(dim=1, return_inverse=True)
    for number, rows in enumerate(patterns.T):  # Materials that were measured at the same plots share the work.
        columns = pattern_of == number
        own = design[rows]
        factors = torch.linalg.cholesky(own.T @ own + penalties.diag_embed())
        coefficients[..., columns] = torch.cholesky_solve((own.T @ errors[:, rows][..., columns]).unsqueeze(1), factors)
    coefficients[:, :, 0] += untrusted.unsqueeze(1)
    return _Lines(trusts.repeat_interleave(len(penalties)), coefficients.flatten(0, 1))


def _cross_validate(samples: TrainingSet, design: Tensor, physical: Tensor) -> tuple[Tensor, Tensor]:
    """Each plot's fractions as predicted without its fold, and the candidates' weights.

    A fold has no say in the weights by which it is predicted, so that its errors are those of new plots.
    """
    measured = samples.measured
    folds = samples.folds()
    estimates = []
    losses = []
    for fold in folds:
        lines = _fit_lines(design[~fold], physical[~fold][:, measured], samples.known[~fold][:, measured])
        estimates.append(lines.estimates(design[fold], physical[fold][:, measured]))
        fractions = on_simplex(estimates[-1], physical[fold], measured)
        losses.append((fractions - samples.known[fold]).square().nansum((1, 2)))
    total = torch.stack(losses).sum(0)
    # Plots of one site repeat each other in part, so they count for more than one and for fewer than all.
    independent = (len(design) * samples.site_count) ** 0.5

    def weights(loss: Tensor) -> Tensor:
        """Each candidate's likelihood, with normal errors."""
        return (-independent / 2 * loss.clamp(min=_TINY).log()).softmax(0)

    held_out = torch.empty_like(physical)
    for fold, estimate, loss in zip(folds, estimates, losses, strict=True):
        held_out[fold] = on_simplex(torch.tensordot(weights(total - loss), estimate, 1), physical[fold], measured)
    return held_out, weights(total)


def _variances(samples: TrainingSet, held_out: Tensor, physical: Tensor, nearest: Tensor, reach: Tensor) -> Tensor:
    """(m,), in units of `relative_variance`. An unmeasured material is as wrong as the physics was for the others."""
    is_known = samples.known.isfinite()

    def ratio(fractions: Tensor) -> tuple[Tensor, Tensor]:
        squares = (fractions - samples.known).square().nansum(0)
        relative = (relative_variance(fractions, nearest, reach) * is_known).nan_to_num(posinf=0).sum(0)
        return squares / relative.clamp(min=_TINY), squares.sum() / relative.sum()

    own, pooled = ratio(held_out)
    _, uncorrected = ratio(physical)
    counts = is_known.sum(0)
    variances = (counts * own + _POOLED_PLOTS * pooled) / (counts + _POOLED_PLOTS)
    return variances.where(counts > 0, uncorrected.maximum(pooled))


class Lesson(NamedTuple):
    factors: Tensor  # (m,)
    correction: Correction | None
    errors: Tensor  # (m,): the RMSE to expect, NaN for a material that was not measured
    fitted: Tensor  # (n, m): what the calibration gives for its own samples
    held_out: Tensor  # (n, m): what it gives for each when it has not seen it
    appearance: Appearance | None = None


def learn(samples: TrainingSet, spectra: ClassedLibrary, choice: ChosenModel, seed: int) -> Lesson:
    optical = solve_optically(choice.model, samples.X, spectra)
    factors = torch.ones(spectra.members.shape[1], dtype=torch.float64)
    held_out = optical.fractions
    if choice.weighs:
        factors = fit_factors(optical.fractions, samples.known)
        held_out = weigh_held_out(optical.fractions, samples)
    fitted = weigh(optical.fractions, factors)
    if not samples.are_many:
        return Lesson(factors, None, expected_errors(samples, fitted, optical.misfit), fitted, held_out)

    network = _helpful_network(samples, spectra, held_out, seed)
    correction, held_out = _fit_correction(samples, with_network(held_out, network, samples.X), network)
    errors = (held_out - samples.known).square().nanmean(0).sqrt()
    appearance = Appearance.of(optical.fractions.numpy(), samples.X.numpy(), optical.residuals.numpy())
    appearance = appearance._replace(samples=min(appearance.samples, samples.site_count))
    return Lesson(factors, correction, errors, correction(samples.X, fitted).fractions, held_out, appearance)


def _helpful_network(samples: TrainingSet, spectra: ClassedLibrary, solved: Tensor, seed: int) -> CoverNetwork | None:
    """A network that has learned how the classes' spectra vary, if they do, and if it pays."""
    count, classes = spectra.members.shape
    error = samples.mean_square(solved).sqrt()
    if count == classes or error < _CLOSE:
        return None
    network, _ = train_cover(samples.X, spectra.E, spectra.members.argmax(1), _ANY_CONFIDENCE, seed)
    joint_error = samples.mean_square(with_network(solved, network, samples.X)).sqrt()
    return network if joint_error < _HARMFUL * error else None
