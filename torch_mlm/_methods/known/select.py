"""`select=`: the spectra of a library that a scene holds. See docs/libraries.md.

The scene's own materials are learned blind, and each takes the spectrum most like it. The fit then revises that choice,
but only if it can bring the residual down to the noise: a library that merely resembles the scene would otherwise have
its errors patched with spectra that are not there.
"""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._common.band_noise import QUIETEST, strongest_variance
from ..._common.sample import some_rows
from ..._models import Physics
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem
from ..._solvers.subsets import distinct_rows
from ..blind.count import count_endmembers
from ..blind.optimizer import find_endmembers
from ..likeness import likeness
from ..minerals import LARGE_LIBRARY, minerals_of
from .stepwise import FEWEST_PIXELS, SURE_GAIN, Revision, SampleFit, find_rare, fit_sample

_COMPARED_PIXELS = 600  # Choices are compared on so many pixels.
_MOST_LEARNED = 16  # A blind search for more materials is slow and unsure.
_BANDS_PER_MATERIAL = 2  # A blind search needs so many.
_USUAL_COUNT = 5  # The number of materials to expect, before they are counted.
_MOST_ADDED = 3  # Spectra that the revision may add to those that were matched.
_NOISE_MARGIN = 2.0  # A choice fits exactly if it leaves at most so many times the noise's variance.
_NOISE_QUANTILE = 0.9  # The noise is measured without the worst tenth of the pixels, which may hold rare materials.
_OUTLIER_LOSS = 10.0  # In median losses. Pixels beyond it do not steer the revision.
_AS_WELL = 3.0  # A rival fits about as well if it leaves at most so many times the variance.


class Selection(NamedTuple):
    rows: list[int]  # of the library, rising
    reason: str  # how they were found, for the user


def select(
    X: Tensor, library: Tensor, model: Physics, wanted: int | None, wavelengths: np.ndarray | None, seed: int
) -> Selection:
    """`wanted` rows of the library, or as many as the pixels X hold. Of duplicates, the first stands for all."""
    size = len(library)
    if size in (wanted, 1):
        return Selection(list(range(size)), "All the given spectra were kept.")
    distinct = distinct_rows(library)
    if len(distinct) <= (wanted or 1):
        return Selection(distinct.tolist(), "All the given spectra were kept, but for duplicates.")

    X = model.lift(X)
    candidates = model.lift(library[distinct])
    if _can_learn_materials(X, wanted):
        rows, fits_exactly = _select_by_materials(X, candidates, model.lifted, wanted, wavelengths, seed)
        if fits_exactly:
            reason = f"Of the {size:,} given, these fit the scene as well as its own materials do."
        else:
            reason = (
                f"They are those of the {size:,} given that are most like the scene's own materials. "
                "No few fit it exactly."
            )
    else:
        rows = _select_by_fit(_thinned(X), candidates, model.lifted, wanted)
        reason = f"They are those of the {size:,} given that fit best."
    return Selection(distinct[rows].tolist(), reason)


def rival_materials(X: Tensor, library: Tensor, names: list[str], rows: list[int], model: Physics) -> list[str]:
    """Materials that could take the place of the most abundant among the chosen rows, and fit the pixels as well."""
    if len(library) < LARGE_LIBRARY:
        return []
    X = _thinned(model.lift(X))[::2]
    library = model.lift(library)
    model = model.lifted
    materials = minerals_of(names)
    use = solve_pixels(Problem(model, X, library[rows]), tol=1e-4).z[:, : len(rows)].sum(0)
    main = materials[rows[int(use.argmax())]]
    others = [row for row, material in enumerate(materials) if material != main]
    if len(others) < len(rows):
        return []

    rival = [others[place] for place in _select_by_fit(X, library[others], model, len(rows))]
    own_error, rival_error = (strongest_variance(fit_sample(X, library[one], model).residuals) for one in (rows, rival))
    if rival_error > _AS_WELL * own_error:
        return []
    chosen = {materials[row] for row in rows}
    return list(dict.fromkeys(materials[row] for row in rival if materials[row] not in chosen))


def _can_learn_materials(X: Tensor, wanted: int | None) -> bool:
    pixels, bands = X.shape
    count = wanted or _USUAL_COUNT
    return pixels >= FEWEST_PIXELS and bands >= _BANDS_PER_MATERIAL * count and count <= _MOST_LEARNED


def _thinned(X: Tensor) -> Tensor:
    return some_rows(X, _COMPARED_PIXELS).double()


def _select_by_materials(
    X: Tensor, library: Tensor, model: Physics, wanted: int | None, wavelengths: np.ndarray | None, seed: int
) -> tuple[list[int], bool]:
    """The rows, and whether they fit the scene as well as the materials that were learned from it."""
    count = wanted or min(count_endmembers(X, model, seed)[0], len(library), _MOST_LEARNED)
    learned = find_endmembers(X, count, seed, model).double()
    sample = _thinned(X)
    learned_fit = fit_sample(sample, learned, model)
    noise = _noise_variance(sample, learned_fit)
    sample = sample[learned_fit.losses <= _OUTLIER_LOSS * learned_fit.losses.median() + SURE_GAIN * noise]

    scores = likeness(learned.numpy(), library.numpy(), wavelengths).scores
    if wanted:  # Each material needs a spectrum of its own.
        matched = scipy.optimize.linear_sum_assignment(scores, maximize=True)[1].tolist()
    else:
        matched = np.unique(scores.argmax(1)).tolist()
        rare = find_rare(X, learned, library, model, noise)
        matched += [row for row in rare.rows if row not in matched]
        sample = torch.cat([sample, rare.examples])

    revision = Revision(sample, library, model, matched)
    revision.exchange()
    if not wanted:
        revision.grow(len(matched) + _MOST_ADDED, _NOISE_MARGIN * noise)
    if not revision.fits_within(_NOISE_MARGIN * noise):
        return sorted(matched), False
    if not wanted:
        revision.prune()
    return revision.rows, True


def _noise_variance(X: Tensor, fit: SampleFit) -> float:
    usual = fit.losses <= fit.losses.quantile(_NOISE_QUANTILE)
    return max(strongest_variance(fit.residuals[usual]), QUIETEST * float(X.square().mean()))


def _select_by_fit(X: Tensor, library: Tensor, model: Physics, wanted: int | None) -> list[int]:
    """Start from the spectra that a fit with the whole library uses most, and revise that choice."""
    use = solve_pixels(Problem(model, X, library), steps=30, tol=1e-4).z[:, : len(library)].sum(0)
    count = wanted or max(1, min(int((use > 0).sum()), _MOST_LEARNED, X.shape[1] - 1))
    revision = Revision(X, library, model, use.topk(count).indices.tolist())
    if wanted is None:
        revision.prune()
        revision.exchange()
        revision.prune()
    elif wanted <= _MOST_LEARNED:  # Exchanges among more would take too long.
        revision.exchange()
    return revision.rows
