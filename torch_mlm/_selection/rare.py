"""Materials that are too rare to be learned from a scene, but that a library's spectrum explains."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._models import Physics
from .sample_fit import SURE_GAIN, SampleFit, fit_sample

_MOST_FOUND = 6
_OUTLIER_ONE_IN = 20  # The worst twentieth of the pixels is searched,
_MOST_OUTLIERS = 600  # and at most so many.
_CANDIDATES = 4  # Of the most promising spectra, so many are fitted.
_EXPLAINED_SHARE = 0.75  # A spectrum explains a pixel if it removes so much of its loss beyond the usual.
_RAREST_ONE_IN = 1000  # A material must explain a thousandth of the pixels,
_FEWEST_EXPLAINED = 3  # and at least so many.
_EXAMPLES = 20  # Pixels that are kept of each material.
_PIXELS_AT_ONCE = 2048


class RareMaterials(NamedTuple):
    rows: list[int]  # of the library
    examples: Tensor  # (n, bands): some of the pixels that they explain


class _Explanation(NamedTuple):
    row: int
    explained: Tensor  # (outliers,) bool
    merit: float  # The shares of their excess loss that the explained pixels lose, summed.


def find_rare(X: Tensor, E: Tensor, library: Tensor, model: Physics, noise: float) -> RareMaterials:
    """The spectra that explain pixels of X which the learned spectra E do not. `noise` is a variance."""
    losses = torch.cat([fit_sample(part.double(), E, model).losses for part in X.split(_PIXELS_AT_ONCE)])
    usual_loss = float(losses.median())
    outliers = X[losses.topk(min(len(X) // _OUTLIER_ONE_IN, _MOST_OUTLIERS)).indices].double()
    fewest = max(_FEWEST_EXPLAINED, len(X) // _RAREST_ONE_IN)

    rows: list[int] = []
    examples = outliers[:0]
    while len(rows) < _MOST_FOUND:
        fit = fit_sample(outliers, torch.cat([E, library[rows]]), model)
        best = _best_explanation(outliers, fit, library, usual_loss, SURE_GAIN * noise)
        if best.explained.sum() < fewest or best.row in rows:
            break
        rows.append(best.row)
        examples = torch.cat([examples, outliers[best.explained][:_EXAMPLES]])
    return RareMaterials(rows, examples)


def _best_explanation(
    outliers: Tensor, fit: SampleFit, library: Tensor, usual_loss: float, least_gain: float
) -> _Explanation:
    excess = (fit.losses - usual_loss).clamp(min=least_gain)

    def explain_by(row: int) -> _Explanation:
        gains = fit.losses - fit_sample(outliers, torch.cat([fit.E, library[[row]]]), fit.model).losses
        explained = (gains > _EXPLAINED_SHARE * excess) & (gains > least_gain)
        return _Explanation(row, explained, float((gains / excess)[explained].sum()))

    # The fourth power prefers a spectrum that explains a few pixels wholly to one that helps many a little.
    shares = (fit.expected_gains(library) / excess.unsqueeze(1)).clamp(max=1)
    candidates = (shares**4).sum(0).topk(min(_CANDIDATES, len(library))).indices
    return max(map(explain_by, candidates.tolist()), key=lambda explanation: explanation.merit)
