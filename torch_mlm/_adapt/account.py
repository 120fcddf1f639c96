"""What adapting changed, as data and in words."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

from torch import Tensor

_NOTICEABLE = 0.05  # The share by which a spectrum's brightness must change, to be named.
_MOST_NAMED = 12


class Adaptation(NamedTuple):
    """The outcome for m spectra. Where the albedos did not pay, `spectra` are the given ones, p is 0 and g is 1."""

    spectra: Tensor  # (m, bands)
    given: Tensor  # (m, bands)
    scattering: Tensor  # (m,)
    gain: Tensor  # (m,)
    is_kept: bool = True
    misfit_before: float = 1.0
    misfit_after: float = 1.0  # that of the best albedos, whether or not they were kept

    @property
    def brightening(self) -> Tensor:
        return (self.spectra.mean(1) / self.given.mean(1)).nan_to_num(1.0)

    def evidence(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """A row for each spectrum."""
        return [
            {"material": name, "scattering": float(p), "gain": float(g), "brightening": float(factor)}
            for name, p, g, factor in zip(names, self.scattering, self.gain, self.brightening, strict=True)
        ]

    def note(self, names: Sequence[str]) -> str:
        if not self.is_kept:
            fall = max(0.0, 1 - self.misfit_after / self.misfit_before)
            return (
                "adapt left the spectra as they were. Albedos would lower the misfit by only "
                f"{fall:.0%}, which is too little for the changes that they need."
            )
        return (
            f"adapt turned the spectra into albedos, which lowered the misfit from {self.misfit_before:.1%} to "
            f"{self.misfit_after:.1%} of a pixel's brightness. {self.changes(names)}"
        )

    def changes(self, names: Sequence[str]) -> str:
        """A sentence for a newcomer. `names` may repeat, as those of classes do."""
        factors: dict[str, list[float]] = {}
        for name, factor in zip(names, self.brightening.tolist(), strict=True):
            factors.setdefault(name, []).append(factor)
        means = {name: fmean(values) for name, values in factors.items()}
        parts = [f"{name} {factor:.2f}" for name, factor in means.items() if abs(factor - 1) >= _NOTICEABLE]
        if not parts:
            return "The spectra hardly changed."
        if len(parts) > _MOST_NAMED:
            parts[_MOST_NAMED:] = [f"and {len(parts) - _MOST_NAMED} more"]
        return f"To suit the scene, spectra were made so many times as bright as given: {', '.join(parts)}."
