"""A tile's optical fractions as a calibration's, with the errors of both."""

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from .._calibration import Calibration, weigh


def calibrated(maps: dict[str, Tensor], calibration: Calibration, confidence: float) -> dict[str, Tensor]:
    optical = maps["abundances"].cpu().double()
    factors, level = torch.from_numpy(calibration.factors), (1 + confidence) / 2
    fractions, variance, reach = weigh(optical, factors), torch.zeros_like(optical), torch.zeros_like(optical)
    if "abundances_std" in maps:  # Through the weighing's slope, as the other materials make room in proportion.
        others = ((optical * factors).sum(1, keepdim=True) - optical * factors + 1e-9 * factors.mean()) / (
            1 - optical + 1e-9
        )
        slope = factors * others / (optical * factors).sum(1, keepdim=True).square()
        variance = (slope * maps["abundances_std"].cpu()).square()
        reach = variance * float(ndtri(level)) ** 2
    elif calibration.errors is None:
        return {"abundances": fractions}
    if calibration.errors is not None:  # A few mixtures tell one error for all materials, and that only roughly.
        own = float((calibration.errors**2).mean())
        variance, reach = variance + own, reach + own * float(stdtrit(calibration.mixtures, level)) ** 2
    interval = torch.stack([fractions - reach.sqrt(), fractions + reach.sqrt()], 2).clamp(0, 1)
    return {"abundances": fractions, "abundances_std": variance.sqrt(), "abundances_interval": interval}
