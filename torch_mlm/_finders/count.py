"""How many materials there are.

Counting principal components overcounts, because the model curves. So the model's own hull is fitted with one more
endmember at a time, until its residuals are as shapeless as noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math.noise import band_variances
from .._models import MixingModel
from .hull import Hull, grow, project, refine
from .screening import pick_start, screen

_MOST = 16
_NOISE_EDGE = 1.2  # The structure below which residuals count as noise.


class Count(NamedTuple):
    m: int
    evidence: list[dict[str, float]]
    sure: bool


def count_endmembers(pixels: Tensor, given: Tensor, model: MixingModel, seed: int) -> Count:
    """The count, of which the `given` spectra are the first, with each count's residual and its structure.

    Structure is the residuals' largest principal variance over the largest that noise gives (Marchenko–Pastur).
    """
    generator, given = torch.Generator().manual_seed(seed), given.double()
    data = screen(pixels, 6, generator)
    anywhere = torch.arange(min(400, len(data.X)), device=pixels.device)
    X = data.X[torch.cat([data.bright[:900], data.unusual[:30], anywhere]).unique()]
    (n, bands), deviations = X.shape, band_variances(data.X).sqrt()

    def judge(hull: Hull) -> tuple[float, float, Hull]:
        *_, hull = hull, *refine(hull, len(given), 20, 1e-3)
        residuals = hull.residuals()
        white = residuals / deviations
        largest = float(torch.linalg.eigvalsh(white.T @ white / n)[-1])
        return largest / (1 + (bands / n) ** 0.5) ** 2, float(residuals.square().mean().sqrt()), hull

    hull = project(X, given if len(given) else X.mean(0, keepdim=True).clamp(0, 0.99), model)
    evidence = []
    while True:
        m, (structure, rmse, hull) = len(hull.E), judge(hull)
        if _NOISE_EDGE <= structure < 30 and m > len(given):  # So little may be left because the fit is stuck.
            again = judge(project(X, pick_start(data, data.X[data.bright[:900]], m, given, generator), model))
            structure, rmse, hull = min((structure, rmse, hull), again, key=lambda found: found[0])
        evidence.append({"count": m, "rmse": rmse, "structure": structure})
        # Variation within the materials leaves a long tail, in which no further endmember gains much.
        tail = len(evidence) > 7 and structure > 0.1 * evidence[-4]["structure"] and _gain(evidence, -1) < 1.2
        if structure < _NOISE_EDGE or tail or m >= min(_MOST, bands - 2, n // 10):
            break
        hull = grow(hull)
    if structure < _NOISE_EDGE:
        return Count(m, evidence, len(evidence) == 1 or evidence[-2]["structure"] > 2 * _NOISE_EDGE)
    worthwhile = [row["count"] for i, row in enumerate(evidence) if i == 0 or _gain(evidence, i) > 1.4]
    return Count(int(worthwhile[-1]), evidence, False)


def _gain(evidence: list[dict[str, float]], i: int) -> float:
    return evidence[i - 1]["rmse"] / max(evidence[i]["rmse"], 1e-300)
