"""How close an estimate is to a reference."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.errors import InputError, warn
from .._common.files import as_path, is_path
from .._common.geometry import angles, brightness_shares, match
from .._common.tensors import as_tensor, host_default
from .._io.reference import read_reference

_SUM_TOLERANCE = 0.01  # Abundances in half precision still sum to one within this.


class Compared(NamedTuple):
    """One side of a comparison, in float64 on the CPU. What it lacks is None."""

    endmembers: Tensor | None  # (m, bands)
    abundances: Tensor | None  # (..., m)
    probability: Tensor | None  # (...)
    is_from_file: bool = False  # Then its abundances may be shares of brightness.

    @classmethod
    def of(cls, source: object) -> "Compared":
        """Of anything that has some of those fields."""
        if isinstance(source, cls):
            return source
        found = (getattr(source, name, None) for name in ("endmembers", "abundances", "probability"))
        E, A, P = (None if values is None else as_tensor(values).detach().cpu().double() for values in found)
        if A is not None:
            _require_materials_last(A, None if E is None or E.dim() < 2 else E.shape[-2])
        return cls(E, A, P)

    @classmethod
    def of_reference(cls, source: object, bands: int | None, image: tuple[int, ...] | None) -> "Compared":
        """A file is laid out as an estimate with so many `bands`, on an `image` of this shape."""
        if not is_path(source):
            return cls.of(source)
        while image and len(image) > 2 and image[0] == 1:  # A batch of one.
            image = image[1:]
        return cls.of(read_reference(as_path(source), bands, image))._replace(is_from_file=True)


class _Pairing(NamedTuple):
    """Material `ours[i]` of the estimate stands for material `theirs[i]` of the reference."""

    ours: list[int]
    theirs: list[int]


@host_default()
def score(estimate: object, reference: object) -> dict[str, float]:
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
    E, A, P, _ = Compared.of(estimate)
    bands, image = None if E is None else E.shape[-1], None if A is None else tuple(A.shape[:-1])
    true_E, true_A, true_P, is_from_file = Compared.of_reference(reference, bands, image)
    if A is not None and true_A is not None:
        require_same_pixels(A.shape[:-1], true_A.shape[:-1], "abundances")
        A, true_A = A.reshape(-1, A.shape[-1]), true_A.reshape(-1, true_A.shape[-1])
    if E is not None and true_E is not None:
        m, true_m = _count_spectra(E, true_E)
        pairing = _Pairing(*match(E, true_E))
    elif A is not None and true_A is not None:
        m, true_m = A.shape[1], true_A.shape[1]
        pairing = _Pairing(*match(A.nan_to_num(0).T, true_A.nan_to_num(0).T))
    else:
        raise InputError("There is nothing to compare. Both need endmembers, or both abundances.")

    # Callers may unpack the leading scores by position, so the details follow them.
    scores: dict[str, float] = {}
    details: dict[str, float] = {}
    if E is not None and true_E is not None:
        paired = _paired_spectra(E, true_E, pairing)
        each_angle = angles(paired, true_E)
        scores["sam"] = float(each_angle.mean().rad2deg())
        scores["nmse_endmembers"] = _nmse(paired, true_E)
        details |= {f"sam_{number}": angle for number, angle in enumerate(each_angle.rad2deg().tolist(), 1)}
    if A is not None and true_A is not None:
        paired = _paired_maps(A, true_m, pairing)
        scores["nmse_abundances"] = _nmse(paired, true_A)
        details["rmse_abundances"] = _rmse(paired, true_A)
        details["sre_abundances"] = -scores["nmse_abundances"]
        if is_from_file and E is not None:
            shares = brightness_shares(E.nan_to_num(0), A)
            details["rmse_shares"] = _rmse(_paired_maps(shares, true_m, pairing), true_A)
    if P is not None and true_P is not None and true_P.nan_to_num().any():
        require_same_pixels(P.shape, true_P.shape, "probabilities")
        scores["nmse_probability"] = _nmse(P.flatten(), true_P.flatten())
    return scores | _compare_counts(m, true_m) | details


def require_same_pixels(image: tuple[int, ...], true_image: tuple[int, ...], name: str) -> None:
    """Axes of size one aside, the shapes must be equal, or those of an image and of the list of its pixels."""
    short, long = sorted(([size for size in shape if size != 1] for shape in (image, true_image)), key=len)
    if short != long and not (len(long) == 2 and short == [long[0] * long[1]]):
        raise InputError(
            f"Both need {name} of the same pixels in the same order, but the estimate's pixels are {tuple(image)} and "
            f"the reference's {tuple(true_image)}. Put patches back together, or cut the reference alike."
        )


def _require_materials_last(A: Tensor, m: int | None) -> None:
    """Where the sizes leave it open, the materials are along the axis that sums to one."""

    def sums_to_one(axis: int) -> bool:
        return A.numel() > 0 and bool((A.sum(axis) - 1).abs().nanmedian() < _SUM_TOLERANCE)

    has_count = A.dim() > 0 and m in (None, A.shape[-1])
    others = [axis for axis in range(A.dim() - 1) if m in (None, A.shape[axis]) and A.shape[axis] > 1]
    if not has_count or (not sums_to_one(-1) and any(map(sums_to_one, others))):
        raise InputError(
            f"Abundances must have the {m or 'different'} materials on their last axis, but these have shape "
            f"{tuple(A.shape)}. From a layer with dim=1, pass A.movedim(1, -1)."
        )


def _count_spectra(E: Tensor, true_E: Tensor) -> tuple[int, int]:
    if E.dim() != 2 or true_E.dim() != 2 or E.shape[1] != true_E.shape[1]:
        raise InputError(
            f"Both need endmembers (m, bands) on the same bands, not {tuple(E.shape)} and {tuple(true_E.shape)}."
        )
    return len(E), len(true_E)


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
