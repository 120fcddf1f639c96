"""How close an estimate is to a reference."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.errors import InputError, warn
from .._common.files import as_path, is_path
from .._common.geometry import angles, brightness_shares, match
from .._common.tensors import as_tensor, host_default
from .._io.reference import read_reference


class _Unmixing(NamedTuple):
    """One side of a comparison, in float64 on the CPU. What it lacks is None."""

    endmembers: Any  # (m, bands)
    abundances: Any  # (..., m)
    probability: Any  # (...)

    @classmethod
    def of(cls, source: Any) -> "_Unmixing":
        found = (getattr(source, name, None) for name in cls._fields)
        return cls(*(None if values is None else as_tensor(values).detach().cpu().double() for values in found))


class _Pairing(NamedTuple):
    """Material `ours[i]` of the estimate stands for material `theirs[i]` of the reference."""

    ours: list[int]
    theirs: list[int]


@host_default()
def score(estimate: Any, reference: Any) -> dict[str, float]:
    """The errors of an estimate, after pairing its endmembers with the reference's for the least total angle.

    Args:
        estimate: has some of `endmembers`, `abundances` and `probability`, as a result, a scene or a model does.
        reference: the same, or a .mat or .npz file such as Samson_GT.mat.

    Returns:
        Those of these scores that the two allow.
        sam: the mean angle between paired endmembers, in degrees.
        nmse_endmembers, nmse_abundances, nmse_probability: the squared error over the reference's square, in dB.
        missing, extra: by how many endmembers the estimate differs. It also warns of that.
        rmse_abundances, sre_abundances: the root mean square error, and the signal-to-error ratio in dB.
        rmse_shares: for a file, the RMSE of the materials' shares of brightness, which is what many such files hold.
        sam_1, sam_2, ...: the angle of each material, in the reference's order.

    Without spectra, the maps are paired instead. Masked pixels are left out, and so is P where the reference's is zero
    throughout.

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(shape=(8, 8))
    >>> score(scene, scene)["sam"]
    0.0
    """
    found = _Unmixing.of(estimate)
    truth = _Unmixing.of(_read_like(found, reference) if is_path(reference) else reference)
    has_spectra = found.endmembers is not None and truth.endmembers is not None
    has_maps = found.abundances is not None and truth.abundances is not None
    if has_spectra:
        m, true_m = _count_spectra(found.endmembers, truth.endmembers)
    elif has_maps:
        m, true_m = found.abundances.shape[-1], truth.abundances.shape[-1]
    else:
        raise InputError("There is nothing to compare. Both need endmembers, or both abundances.")
    if has_maps:
        A, true_A = _by_pixel(found.abundances, truth.abundances, m, true_m)
    if has_spectra:
        pairing = _Pairing(*match(found.endmembers, truth.endmembers))
    else:
        pairing = _Pairing(*match(A.nan_to_num(0).T, true_A.nan_to_num(0).T))

    # Callers may unpack the leading scores by position, so the details follow them.
    scores: dict[str, float] = {}
    details: dict[str, float] = {}
    if has_spectra:
        E = _paired_spectra(found.endmembers, truth.endmembers, pairing)
        each_angle = angles(E, truth.endmembers)
        scores["sam"] = float(each_angle.mean().rad2deg())
        scores["nmse_endmembers"] = _nmse(E, truth.endmembers)
        details |= {f"sam_{number}": angle for number, angle in enumerate(each_angle.rad2deg().tolist(), 1)}
    if has_maps:
        paired = _paired_maps(A, true_m, pairing)
        scores["nmse_abundances"] = _nmse(paired, true_A)
        details["rmse_abundances"] = _rmse(paired, true_A)
        details["sre_abundances"] = -scores["nmse_abundances"]
        if is_path(reference) and found.endmembers is not None:
            shares = brightness_shares(found.endmembers.nan_to_num(0), A)
            details["rmse_shares"] = _rmse(_paired_maps(shares, true_m, pairing), true_A)
    if found.probability is not None and truth.probability is not None and truth.probability.nan_to_num().any():
        scores["nmse_probability"] = _nmse(found.probability.flatten(), truth.probability.flatten())
    return scores | _compare_counts(m, true_m) | details


def _read_like(estimate: _Unmixing, path: Any) -> Any:
    """The reference in a file, laid out as the estimate is."""
    bands = None if estimate.endmembers is None else estimate.endmembers.shape[-1]
    image = None if estimate.abundances is None else tuple(estimate.abundances.shape[:-1])
    return read_reference(as_path(path), bands, image)


def _count_spectra(E: Tensor, true_E: Tensor) -> tuple[int, int]:
    if E.dim() != 2 or true_E.dim() != 2 or E.shape[1] != true_E.shape[1]:
        raise InputError(
            f"Both need endmembers (m, bands) on the same bands, not {tuple(E.shape)} and {tuple(true_E.shape)}."
        )
    return len(E), len(true_E)


def _by_pixel(A: Tensor, true_A: Tensor, m: int, true_m: int) -> tuple[Tensor, Tensor]:
    """Both with their pixels in one axis."""
    if A.numel() * true_m != true_A.numel() * m:
        raise InputError(f"Both need abundances of the same pixels, not {tuple(A.shape)} and {tuple(true_A.shape)}.")
    return A.reshape(-1, m), true_A.reshape(-1, true_m)


def _paired_spectra(E: Tensor, true_E: Tensor, pairing: _Pairing) -> Tensor:
    """The estimate of each of the reference's spectra. One that has no partner takes its nearest."""
    partners = angles(true_E.unsqueeze(1), E).nan_to_num(torch.pi).argmin(1)
    partners[pairing.theirs] = torch.tensor(pairing.ours)
    return E[partners]


def _paired_maps(A: Tensor, true_m: int, pairing: _Pairing) -> Tensor:
    """The estimate of each of the reference's maps. One that has no partner is zero, and NaN in masked pixels."""
    paired = (0 * A[:, :1]).repeat(1, true_m)
    paired[:, pairing.theirs] = A[:, pairing.ours]
    return paired


def _nmse(estimate: Tensor, reference: Tensor) -> float:
    """10 log10(‖estimate − reference‖² / ‖reference‖²), over the entries that both have."""
    error = estimate - reference
    known = error.isfinite()
    return float(10 * (error[known].square().sum() / reference[known].square().sum()).log10())


def _rmse(estimate: Tensor, reference: Tensor) -> float:
    return float((estimate - reference).square().nanmean().sqrt())


def _compare_counts(m: int, true_m: int) -> dict[str, float]:
    if m == true_m:
        return {}
    treatment = "Each missing one counts against its nearest" if m < true_m else "The extra ones are not scored"
    message = f"The counts differ: the estimate has {m} endmembers and the reference {true_m}. {treatment}."
    warn(message)
    return {"missing" if m < true_m else "extra": float(abs(m - true_m))}
