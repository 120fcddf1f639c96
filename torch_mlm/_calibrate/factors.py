"""One factor to each material, which turns optical fractions into those by mass or volume."""

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._calibration import weigh
from .samples import FEWEST_PLOTS, Samples

_TYPICAL_ERROR = 0.03  # Of a fraction. A mixture that is further off counts for less.
_LARGEST_LOG = 7.0  # Of a factor.
_PULL = 1e-4  # Towards factors of 1, which settles those that the mixtures leave open.
_PRESENT = 0.02  # The unmeasured materials are in a mixture if the measured ones leave more than this.
_MISFIT_WEIGHT = 0.5  # In the expected error, the spectra's misfit counts as this many mixtures.


def fit_factors(optical: Tensor, known: Tensor) -> Tensor:
    """(m,), with a geometric mean of 1. Materials that were never measured share one."""
    is_measured = known.isfinite().any(0).numpy()
    optical_values, known_values = optical.numpy(), known.numpy()

    def all_logs(logs: np.ndarray) -> np.ndarray:
        full = np.zeros(len(is_measured))
        full[is_measured] = logs
        return full

    def residuals(logs: np.ndarray) -> np.ndarray:
        errors = weigh(optical_values, np.exp(all_logs(logs))) - known_values
        return np.append(np.nan_to_num(errors), _PULL * logs)

    start = np.zeros(is_measured.sum())
    fit = least_squares(residuals, start, bounds=(-_LARGEST_LOG, _LARGEST_LOG), loss="soft_l1", f_scale=_TYPICAL_ERROR)
    logs = all_logs(fit.x)
    return torch.from_numpy(np.exp(logs - logs.mean()))


def weigh_held_out(optical: Tensor, samples: Samples) -> Tensor:
    """Each sample's fractions, by factors that were fitted without it."""
    fractions = torch.empty_like(optical)
    for fold in samples.folds():
        fractions[fold] = weigh(optical[fold], fit_factors(optical[~fold], samples.known[~fold]))
    return fractions


def why_undetermined(samples: Samples, materials: list[str]) -> str | None:
    """What keeps the samples from settling every factor, if anything does."""
    names = [materials[k] for k in samples.measured]
    present = _presence(samples)
    if present.shape[1] > len(names):
        names.append("the other materials")
    mixed = present[present.sum(1) > 1]
    needed = max(len(names), 2)
    if len(mixed) < needed:
        return (
            f"Too few mixtures: {len(names)} materials need at least {needed} that are not pure, and there are "
            f"{len(mixed)}. Add some, or give {FEWEST_PLOTS} samples of any kind."
        )
    if not mixed.any(0).all():
        return (
            f"{names[mixed.any(0).argmin()]} is in none of the mixtures, so it cannot be calibrated. Add one with it, "
            "or leave it out."
        )
    count, groups = connected_components(mixed.T @ mixed)
    if count > 1:
        return f"No chain of mixtures links {names[0]} with {names[groups.argmax()]}. Add one that holds both."
    return None


def expected_errors(samples: Samples, fitted: Tensor, misfit: float) -> Tensor:
    """(m,): the RMSE to expect on other mixtures, from the `fitted` fractions of a handful.

    Leaving one of a handful out may leave a factor open, or repeat a lucky pair, so this is Akaike's final prediction
    error instead. A handful may also fit closely by chance, so it leans on the RMSE of their spectra, `misfit`: a
    fraction is seldom known better than its spectrum is explained.
    """
    present = _presence(samples)
    counts = present.sum(1)
    # The errors within a mixture are related, so each material beyond the second counts as half an observation.
    observations = float(counts[counts > 1].sum()) / 2
    factors = present.shape[1] - 1
    spare = observations - factors
    squares = (fitted - samples.known).square()
    relative_misfit = misfit**2 / samples.X.square().mean()
    pooled = (squares.nanmean() * (observations + factors) + _MISFIT_WEIGHT * relative_misfit) / (
        spare + _MISFIT_WEIGHT
    )
    shares = squares.nanmean(0) + squares.nanmean() + torch.finfo(squares.dtype).tiny  # Half its own, half the mean.
    return (pooled * shares / shares.nanmean()).sqrt()


def _presence(samples: Samples) -> np.ndarray:
    """Which of the measured materials each sample holds, and in a last column any of the others, if there are such."""
    known = samples.known[:, samples.measured].numpy()
    if known.shape[1] == samples.known.shape[1]:
        return known > 0
    return np.c_[known > 0, 1 - known.sum(1) > _PRESENT]
