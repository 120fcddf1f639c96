"""What adapting changed, as data and in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

_NOTICEABLE_SCATTERING = 0.05
_NOTICEABLE_GAIN = 1.03
_MOST_NAMED = 12


class Adaptation(NamedTuple):
    """The outcome for m spectra. Where the albedos did not pay, `spectra` are the given ones, p is 0 and g is 1."""

    spectra: Tensor  # (m, bands)
    given: Tensor  # (m, bands)
    scattering: Tensor  # (m,)
    gain: Tensor  # (m,)
    is_kept: bool
    misfit_before: float
    misfit_after: float  # that of the best albedos, whether or not they were kept

    def evidence(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """A row for each spectrum."""
        brightening = (self.spectra.mean(1) / self.given.mean(1)).nan_to_num(1.0)
        return [
            {"material": name, "scattering": float(p), "gain": float(g), "brightening": float(factor)}
            for name, p, g, factor in zip(names, self.scattering, self.gain, brightening, strict=True)
        ]

    def note(self, names: Sequence[str]) -> str:
        """`names` may repeat, as those of classes do. Each is told of once."""
        if not self.is_kept:
            fall = max(0.0, 1 - self.misfit_after / self.misfit_before)
            return (
                "adapt left the spectra as they were. Albedos would lower the misfit by only "
                f"{fall:.0%}, which is too little for the changes that they need."
            )
        rows = zip(names, self.scattering.tolist(), self.gain.tolist(), strict=True)
        changes = list(dict.fromkeys(f"{name} {words}" for name, p, g in rows if (words := _in_words(p, g))))
        if len(changes) > _MOST_NAMED:
            changes[_MOST_NAMED:] = [f"{len(changes) - _MOST_NAMED} more are in the evidence"]
        return (
            f"adapt turned the spectra into albedos, which lowered the misfit from {self.misfit_before:.1%} to "
            f"{self.misfit_after:.1%} of a pixel's brightness: {'; '.join(changes) or 'each changed a little'}."
        )


def _in_words(scattering: float, gain: float) -> str:
    """Empty if the spectrum hardly changed."""
    parts = []
    if scattering >= _NOTICEABLE_SCATTERING:
        parts.append(f"had scattered already (p = {scattering:.2f})")
    if gain >= _NOTICEABLE_GAIN:
        parts.append(f"returns {gain:.2f} times as much light as its spectrum shows")
    return " and ".join(parts)
