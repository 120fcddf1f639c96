"""How well the delivered maps account for the pixels, in plain words."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from .._choice import rivals
from .._io.errors import flag
from .._io.image import Input
from .._math.noise import band_variances
from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

CHECKED = 256  # Pixels on which the noise is measured and other models are tried.
_SHARE = 0.2  # Of its own brightness: a pixel whose residual passes this, beyond the noise, is unexplained.
_NOISES = 2.0
_MANY = 0.05  # So large a share of unexplained pixels is a warning.
_MUCH_BETTER = 0.6
_SECTORS = [
    f"{down} {across}".strip() or "middle" for down in ("top", "", "bottom") for across in ("left", "", "right")
]


def noise_floor(X: Tensor, m: int) -> float:
    """The RMSE that no spectra could remove: what is left of the pixels beyond their leading components."""
    X = X[:: len(X) // CHECKED + 1].double()
    (n, bands), rank = X.shape, min(m + 5, 16, X.shape[1] // 2 + 1)
    if n < 4 * rank or bands <= rank:
        return float(band_variances(X[: 2 * bands - 1]).mean().sqrt()) if bands >= 20 else 0.0
    axes = X[:: n // rank][:rank].T
    for _ in range(2):
        axes = torch.linalg.qr(X.T @ (X @ torch.linalg.qr(axes).Q)).Q
    return float(((X - X @ axes @ axes.T).square().sum(1).median() * n / (n - rank) / (bands - rank)).sqrt())


def unexplained(X: Tensor, rmse: Tensor, floor: float) -> Tensor:
    excess = rmse.square() - (_NOISES * floor) ** 2
    return excess > 0 if not (excess > 0).any() else excess > _SHARE**2 * X.norm(dim=1).square() / X.shape[1]


def tally(maps: dict[str, Tensor], valid: np.ndarray, rows: range, item: Input) -> Counter[str]:
    """What the verdict needs of a tile, as numbers that add up over tiles."""
    rmse, flagged = (maps[name].cpu().numpy() for name in ("rmse", "unexplained"))
    counts = Counter({f"holds {k}": 1 for k in np.flatnonzero(maps["abundances"].cpu().T.contiguous().amax(1) > 0.1)})
    counts.update({"squares": float(np.square(rmse, dtype=float).sum()), "unexplained": int(flagged.sum())})  # type: ignore[dict-item]
    if flagged.any():
        row, column = np.divmod(np.flatnonzero(valid)[flagged] + rows.start * item.columns, item.columns)
        sectors = np.bincount(3 * row // item.rows * 3 + 3 * column // item.columns, minlength=9)
        counts.update(dict(zip(_SECTORS, sectors.tolist(), strict=True)))
        worst = int(rmse[flagged].argmax())
        counts[f"worst {row[worst]} {column[worst]}"] = rmse[flagged][worst].item()
    return counts


def better_model(X: Tensor, E: Tensor, model: Physics, floor: float, hapke: tuple[float, float] | None) -> str:
    """Advice, if another model fits these pixels much better with the same spectra."""
    X = X[:: len(X) // 48 + 1].double()

    def misfit(rival: Physics) -> float:
        z = solve_pixels(Problem(rival, X, E).lifted(), steps=8, tol=1e-3).z
        return float((rival.spectra(E, z) - X).square().mean().sqrt())

    if len(E) > 30 or X.shape[1] < 2 * len(E) + 4 or (own := misfit(model)) * _MUCH_BETTER < max(floor, 1e-4):
        return ""
    extra = {rival: len(rival.variables(len(E))) - len(E) for rival in rivals(len(E), hapke)}
    tried = {rival: misfit(rival) for rival, count in extra.items() if count <= 2}
    best = min(tried, key=lambda rival: tried[rival] * (1 + 0.1 * extra[rival]))
    if (rmse := tried[best]) > _MUCH_BETTER * own:
        return ""
    lit = " with illumination" * (best.unlit is not best and best.unlit.name == best.name)
    return (
        f"The model {best.name}{lit} fits a sample much better, with an RMSE of {rmse:.2g} for {own:.2g}. Try it, or "
        f"set {flag('model')} to auto."
    )


def _where(counts: Counter[str], item: Input) -> str:
    _, row, column = max((name for name in counts if name.startswith("worst ")), key=counts.__getitem__).split()
    if len(item.shape) < 3:
        return f"The worst is spectrum {row}, counted from 0"
    sector = max(_SECTORS, key=counts.__getitem__)
    return f"More lie at the {sector} than elsewhere, and the worst is at row {row}, column {column}"


def judge(
    counts: Counter[str], item: Input, signal: float, floor: float, blind: bool, advice: list[str]
) -> tuple[str, list[str]]:
    """The verdict, and the part of it that is a warning."""
    pixels, flagged = counts["pixels"] - counts["masked"], counts["unexplained"]
    rmse, share = (counts["squares"] / pixels) ** 0.5, flagged / pixels
    if share > _MANY:
        quality = "poor" if share > 0.5 else "poor in places"
    elif rmse <= max(1.5 * floor, 1e-5):
        quality = "as close as the noise allows"
    else:
        quality = "good" if rmse < 0.05 * signal else "fair"
    verdict = f"The fit is {quality}: its RMSE is {rmse:.2g}, on a signal of {signal:.2g}" + (
        f" with noise of about {floor:.2g}." if floor > 1e-6 else "."
    )
    missing = ""
    if flagged:
        fix = f"raise {flag('n_endmembers')}" if blind else "add its spectrum"
        fix = (
            f"Unless the model is wrong for them, a material is missing there: {fix}."
            if share <= 0.5
            else (
                "Check that the spectra suit this scene, in material, scale and bands. If a material is "
                f"missing, {fix}."
            )
        )
        missing = f"{flagged:,} of {pixels:,} pixels ({share:.1%}) are unexplained. {_where(counts, item)}. {fix}"
    return " ".join(filter(None, [verdict, missing, *advice])), [f"The fit is {quality}. {missing}"] * (share > _MANY)
