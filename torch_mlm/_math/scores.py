"""How close an estimate is to a reference."""

import warnings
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

    Each argument has some of `endmembers`, `abundances` and `probability`: a result, a scene or a model. Without
    spectra the maps are paired instead. Where the counts differ, it warns, and adds "missing" or "extra".
    Masked pixels are left out, and so is NMSE P where the reference's P is all zero.

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(shape=(8, 8))
    >>> score(scene, scene)["sam"]
    0.0
    """

    def pair(name: str) -> list[Tensor]:
        values = [getattr(side, name, None) for side in (estimate, reference)]
        return [as_tensor(value).detach().cpu().double() for value in values if value is not None]

    E, A, P = pair("endmembers"), pair("abundances"), pair("probability")
    if len(E) < 2 and len(A) < 2:
        raise ValueError("There is nothing to compare. Both need endmembers, or both abundances.")
    if len(E) == 2 and (E[0].dim() != 2 or E[1].dim() != 2 or E[0].shape[1] != E[1].shape[1]):
        raise ValueError(
            f"Both need endmembers (m, bands) on the same bands, not {(*E[0].shape,)} and {(*E[1].shape,)}."
        )
    m, true_m = map(len, E) if len(E) == 2 else (values.shape[-1] for values in A)
    if len(A) == 2:
        if A[0].numel() * true_m != A[1].numel() * m:
            raise ValueError(f"Both need abundances of the same pixels, not {(*A[0].shape,)} and {(*A[1].shape,)}.")
        A = [A[0].reshape(-1, m), A[1].reshape(-1, true_m)]
    ours, theirs = match(*E) if len(E) == 2 else match(*(values.nan_to_num(0).T for values in A))
    scores = {}
    if len(E) == 2:
        partners = angles(E[1].unsqueeze(1), E[0]).nan_to_num(np.pi).argmin(1)
        partners[theirs] = torch.tensor(ours)
        scores["sam"] = float(angles(E[0][partners], E[1]).mean().rad2deg())
        scores["nmse_endmembers"] = nmse(E[0][partners], E[1])
    if len(A) == 2:
        found = (0 * A[0][:, :1]).repeat(1, true_m)
        found[:, theirs] = A[0][:, ours]
        scores["nmse_abundances"] = nmse(found, A[1])
    if len(P) == 2 and P[1].nan_to_num().any():
        scores["nmse_probability"] = nmse(P[0].flatten(), P[1].flatten())
    if m != true_m:
        scores["missing" if m < true_m else "extra"] = float(abs(m - true_m))
        treated = "Each missing one counts against its nearest" if m < true_m else "The extra ones are not scored"
        warnings.warn(
            f"The counts differ: the estimate has {m} endmembers and the reference {true_m}. {treated}.", stacklevel=3
        )
    return scores
