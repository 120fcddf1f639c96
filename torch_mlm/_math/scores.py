"""How close an estimate is to a reference."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import as_tensor, host_default


def unit_length(spectra: Tensor) -> Tensor:
    """Each spectrum over its norm. Zeros stay zeros, with a finite gradient."""
    norm = spectra.norm(dim=-1, keepdim=True)
    return spectra / torch.where(norm > 0, norm, 1)


def angles(first: Tensor, second: Tensor) -> Tensor:
    """The angle in radians along the last axis. Kahan's formula keeps its digits, and its gradient, near zero."""
    u, v = unit_length(first), unit_length(second)
    across, along = (u - v).norm(dim=-1), (u + v).norm(dim=-1)
    return 2 * torch.atan2(across, torch.where(across + along > 0, along, 1))


def brightness_shares(endmembers: Tensor, abundances: Tensor) -> Tensor:
    """Each material's share of a pixel's brightness: abundances weighted by the endmembers' norms."""
    weighted = abundances * endmembers.norm(dim=-1)
    total = weighted.sum(-1, keepdim=True)
    return torch.where(total > 0, weighted / total, abundances)


def match(estimate: Tensor, reference: Tensor) -> tuple[list[int], list[int]]:
    """Rows of the estimate and of the reference, paired for the least total angle, in the reference's order."""
    from scipy.optimize import linear_sum_assignment

    cost = angles(reference.detach().cpu().double().unsqueeze(1), estimate.detach().cpu().double())
    theirs, ours = linear_sum_assignment(cost.nan_to_num(np.pi).numpy())
    return ours.tolist(), theirs.tolist()


def largest_angle(first: Tensor, second: Tensor) -> float:
    """In degrees, between paired rows of two sets of as many spectra."""
    return float(angles(first[match(first, second)[0]], second).max().rad2deg())


def nmse(estimate: Tensor, reference: Tensor) -> float:
    """10 log10(‖estimate − reference‖² / ‖reference‖²), over the entries that both have."""
    error = estimate - reference
    known = error.isfinite()
    return float(10 * (error[known].square().sum() / reference[known].square().sum()).log10())


@host_default()
def score(estimate: Any, reference: Any) -> dict[str, float]:
    """SAM in degrees and NMSE of E, A and P in dB, after pairing the endmembers for the least total angle.

    Each argument has `endmembers` and, if known, `abundances` and `probability`: a result, a scene or a model.
    Masked pixels are left out, and so is NMSE P where the reference's P is all zero.

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(shape=(8, 8))
    >>> score(scene, scene)["sam"]
    0.0
    """

    def pair(name: str) -> list[Tensor]:
        values = [getattr(side, name, None) for side in (estimate, reference)]
        return [as_tensor(value).detach().cpu().double() for value in values if value is not None]

    (E, true_E), A, P = pair("endmembers"), pair("abundances"), pair("probability")
    if E.dim() != 2 or true_E.dim() != 2 or E.shape[1] != true_E.shape[1]:
        raise ValueError(
            f"Both need endmembers (m, bands) on the same bands, not {(*E.shape,)} and {(*true_E.shape,)}."
        )
    ours, theirs = match(E, true_E)
    scores = {
        "sam": float(angles(E[ours], true_E[theirs]).mean().rad2deg()),
        "nmse_endmembers": nmse(E[ours], true_E[theirs]),
    }
    if len(A) == 2:
        if A[0].numel() * len(true_E) != A[1].numel() * len(E):
            raise ValueError(f"Both need abundances of the same pixels, not {(*A[0].shape,)} and {(*A[1].shape,)}.")
        scores["nmse_abundances"] = nmse(A[0].reshape(-1, len(E))[:, ours], A[1].reshape(-1, len(true_E))[:, theirs])
    if len(P) == 2 and P[1].nan_to_num().any():
        scores["nmse_probability"] = nmse(P[0].flatten(), P[1].flatten())
    return scores
