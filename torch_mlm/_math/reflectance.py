"""Whether tensors that no reader has scaled can be reflectance."""

from torch import Tensor

# Snow and glints pass 1, but no scene's typical pixel passes this.
BRIGHTEST_TYPICAL = 1.5


def scale_problem(pixels: Tensor) -> str | None:
    """What to tell a user whose pixels (..., bands) are in percent or × 10,000. Black and NaN pixels do not count."""
    if pixels.is_meta or pixels.numel() == 0:
        return None
    peaks = pixels.abs().amax(-1).flatten()
    peaks = peaks[peaks.isfinite() & (peaks > 0)]
    if len(peaks) == 0 or peaks.median() <= BRIGHTEST_TYPICAL:
        return None
    return f"The pixels' values reach {peaks.max():g}, not reflectance from 0 to 1. Scale them first."
