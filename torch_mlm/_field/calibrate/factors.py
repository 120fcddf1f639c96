"""The mixing model that suits the samples, and the factors that turn its optical fractions into measured ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..._common.errors import InputError
from ..._common.files import as_path, is_path
from ..._io.cube import Cube, from_array
from ..._io.source import File, as_numpy
from ..._io.spectra import read_spectra
from ..._io.spectra.base import Hint
from ..._methods.choice import rivals
from ..._models import Physics
from ..._results.calibration import weigh
from ..._run.drift import fit_optically
from .samples import FEWEST_PLOTS, TrainingSet

_TYPICAL_ERROR = 0.03  # Of a fraction. A mixture that is further off counts for less.
_LARGEST_LOG = 7.0  # Of a factor.
_PULL = 1e-4  # Towards factors of 1, which settles those that the mixtures leave open.
_PRESENT = 0.02  # The unmeasured materials are in a mixture if the measured ones leave more than this.
_MISFIT_WEIGHT = 0.5  # In the expected error, the spectra's misfit counts as this many mixtures.

_TRIED_SAMPLES = 100
_MOST_OWN_UNKNOWNS = 2  # A model with more fits any spectrum, and says little of its fractions.
_SMALL_LIBRARY = 12  # With more spectra, the models that have no compiled solver take minutes.
_WORTHWHILE = 0.9  # Where a correction follows, factors are kept only if they cut the RMSE to this share.
_PRICE_OF_SLOWNESS = 2.0  # Where a correction follows, a model without a compiled solver must score this much better.
# Errors that are as good as none, below which the other one decides.
_EXACT_SPECTRA = 1e-5
_EXACT_FRACTIONS = 1e-4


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


def weigh_held_out(optical: Tensor, samples: TrainingSet) -> Tensor:
    """Each sample's fractions, by factors that were fitted without it."""
    fractions = torch.empty_like(optical)
    for fold in samples.folds():
        fractions[fold] = weigh(optical[fold], fit_factors(optical[~fold], samples.known[~fold]))
    return fractions


def why_undetermined(samples: TrainingSet, materials: list[str]) -> str | None:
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


def expected_errors(samples: TrainingSet, fitted: Tensor, misfit: float) -> Tensor:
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


def _presence(samples: TrainingSet) -> np.ndarray:
    """Which of the measured materials each sample holds, and in a last column any of the others, if there are such."""
    known = samples.known[:, samples.measured].numpy()
    if known.shape[1] == samples.known.shape[1]:
        return known > 0
    return np.c_[known > 0, 1 - known.sum(1) > _PRESENT]


def own_bands(endmembers: Any, wavelengths: Any) -> Cube:
    """A stand-in cube on the bands of the first of these spectra, since there is no other to put them on."""
    is_list = isinstance(endmembers, list | tuple) and endmembers and is_path(endmembers[0])
    first = endmembers[0] if is_list else endmembers
    if is_path(first):
        own = read_spectra(File(as_path(first)), Hint())
        return from_array(own.values, wavelengths=own.wavelengths, band_names=own.band_names)
    values = next(iter(first.values())) if isinstance(first, Mapping) else getattr(first, "endmembers", first)
    return from_array(as_numpy(values, "endmembers"), wavelengths=wavelengths)


def factors_of(names: list[str], densities: Any, grain_sizes: Any) -> np.ndarray:
    factors = _one_to_each(names, densities, "densities") * _one_to_each(names, grain_sizes, "grain_sizes")
    return factors / np.exp(np.log(factors).mean())


def _one_to_each(names: list[str], given: Any, what: str) -> np.ndarray:
    if given is None:
        return np.ones(len(names))
    if isinstance(given, Mapping):
        given = [given.get(name, np.nan) for name in names]
    values = as_numpy(given, what)
    if (
        values.shape != (len(names),)
        or values.dtype.kind not in "iuf"
        or not (np.isfinite(values) & (values > 0)).all()
    ):
        raise InputError(f"{what} must be one positive number for each of {', '.join(names)}.")
    return values


class ClassedLibrary(NamedTuple):
    E: Tensor  # (spectra, used bands)
    members: Tensor  # (spectra, materials): 1 where a spectrum is of a material


class Optical(NamedTuple):
    fractions: Tensor  # (n, materials)
    residuals: Tensor  # (n, bands)

    @property
    def misfit(self) -> float:
        """The RMSE of the spectra."""
        return float(self.residuals.square().mean().sqrt())


class ChosenModel(NamedTuple):
    model: Physics
    weighs: bool  # whether it needs factors
    evidence: list[dict[str, Any]]


def solve_optically(model: Physics, X: Tensor, spectra: ClassedLibrary) -> Optical:
    abundances, residuals = fit_optically(model, X, spectra.E)
    return Optical(abundances @ spectra.members, residuals)


def candidates(count: int, hapke: Any, illumination: bool) -> list[Physics]:
    """The models that are worth trying with so many spectra."""
    return [
        model
        for model in rivals(count, hapke, illumination)
        if len(model.variables(count)) - count <= _MOST_OWN_UNKNOWNS
        and (model.lifted.traits.multilinear_case or count <= _SMALL_LIBRARY)
    ]


def choose_model(models: list[Physics], samples: TrainingSet, spectra: ClassedLibrary, can_weigh: bool) -> ChosenModel:
    """The model with the least product of two errors: of the spectra, and of fractions that were left out."""
    few = samples.at_most(_TRIED_SAMPLES)
    evidence = []
    scores = []
    weighs = []
    for model in models:
        optical = solve_optically(model, few.X, spectra)
        error = float(few.mean_square(optical.fractions).sqrt())
        weighed_error = float(few.mean_square(weigh_held_out(optical.fractions, few)).sqrt()) if can_weigh else error
        weighs.append(not samples.are_many or weighed_error < _WORTHWHILE * error)
        if weighs[-1]:
            error = weighed_error
        price = _PRICE_OF_SLOWNESS if samples.are_many and not model.lifted.traits.multilinear_case else 1
        scores.append(price * max(optical.misfit, _EXACT_SPECTRA) * max(error, _EXACT_FRACTIONS))
        evidence.append(
            {
                "model": model.name,
                "illumination": "illumination" in model.unknowns,
                "rmse of spectra": optical.misfit,
                "rmse of fractions": error,
                "chosen": False,
            }
        )
    best = scores.index(min(scores))
    evidence[best]["chosen"] = True
    return ChosenModel(models[best], weighs[best], evidence)
