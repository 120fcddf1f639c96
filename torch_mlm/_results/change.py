"""From two dates' fractions to the change of cover, without what drift and noise add. docs/change.md has the method."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .drift import Appearance, drift_between, error_from

HALO = 5  # Rows beyond a strip that its blur reaches.
_BLUR = 1.5  # Pixels. A real change has neighbours, and a shadow that has moved has few.
_SAMPLED_VALUES = 200_000
# Drift moves the usual pixel between the materials 1 to 3.5 times as far as it moves it away from them.
_REACH_OF_DRIFT = 4.0
# Times the usual pixel's scatter. A pixel has changed if it passes the first, and its neighbourhood the second.
_OWN_LIMIT = 2.0
_BLURRED_LIMIT = 3.75
_OUTLYING = 3.5  # Likewise. A pixel beyond this has no say in what is usual.
_PART_OF_IT = 0.1  # A pixel with less than this share of the largest difference in its reach only lies beside a change.
_ROUNDS = 8  # of the robust regression
_RIDGE = 1e-4
_EVENNESS = 0.05  # Of the largest variance, added in every direction, so that none is trusted without bound.
_LEAST_SCATTER = 0.002  # Fractions are solved no more finely.
_SATURATED = 0.999  # A pixel that is this pure on both dates shows no scatter, because it cannot pass 1.
_AMONG_OTHERS = 0.5  # An unexplained pixel is judged with its neighbours, if this share of them are explained.
_REACH_OF_NOISE = 10.0  # A model's own unknowns multiply what noise does to a linear fit, but never by so much.
_LARGEST_DRIFT = 0.15  # However far the spectra have drifted, a longer difference may be a change.


class Dates(NamedTuple):
    """Some rows of two images of fractions (rows, columns, m), which are NaN where a pixel is masked."""

    before: np.ndarray
    after: np.ndarray
    unexplained: np.ndarray  # (rows, columns) bool, on either date
    inner: slice = slice(None)  # the rows that are wanted, without their halo
    is_image: bool = True  # Otherwise its pixels are a list, and no neighbours.

    def explained(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.unexplained[..., None], np.nan, values)


class _Scatter(NamedTuple):
    """How unchanged pixels differ from zero."""

    whitening: np.ndarray  # (classes, classes): it gives the usual pixel's difference a length of 1
    variances: np.ndarray  # (classes,)

    @classmethod
    def of(cls, differences: np.ndarray) -> "_Scatter":
        lengths = np.linalg.norm(differences, axis=1)
        kept = differences[lengths <= _OUTLYING * np.median(lengths)]
        covariance = kept.T @ kept / len(kept)
        variances, axes = np.linalg.eigh(covariance)
        deviations = np.sqrt(variances.clip(0) + _EVENNESS * variances[-1] + _LEAST_SCATTER**2)
        length = np.median(np.linalg.norm(differences @ axes / deviations, axis=1))
        return cls(axes / np.maximum(deviations * length, _LEAST_SCATTER), covariance.diagonal())

    def lengths(self, differences: np.ndarray) -> np.ndarray:
        return np.linalg.norm(differences @ self.whitening, axis=-1)


@dataclass
class ChangeDetector:
    members: np.ndarray  # (m, classes). Spectra of one class stand in for each other, so only classes are judged.
    spectra: np.ndarray  # (classes, bands), as the scene shows them
    shift: np.ndarray  # (classes, m): what takes the usual pixel from its later fractions to its earlier ones
    real: float  # the share of that shift which is too large for drift, and so is change
    drift: float  # as a root mean square of reflectance
    drift_limit: float  # the longest difference that it explains
    noise_limit: float  # the largest movement that noise alone could give a pixel
    own: _Scatter
    blurred: _Scatter

    @classmethod
    def learn(
        cls,
        strips: Callable[[], Iterable[Dates]],
        pixels: int,
        members: np.ndarray,
        appearances: tuple[Appearance, Appearance],
        classes: list[int] | slice = slice(None),
    ) -> "ChangeDetector | None":
        """`strips` gives so many `pixels` anew at each call. It is None if no pixel is seen on both dates.

        `classes` are those of the `appearances` that the `members` make up.
        """
        step = pixels * len(members) // _SAMPLED_VALUES | 1
        before, after = _sampled(
            ((dates.explained(dates.before)[dates.inner], dates.after[dates.inner]) for dates in strips()), step
        )
        if not len(before):
            return None
        spectra = (appearances[0].spectra + appearances[1].spectra)[classes] / 2
        movement = np.median(_movement((after - before) @ members, spectra))
        drift = drift_between(*appearances)
        real = max(1 - (_REACH_OF_DRIFT * drift / movement) ** 2, 0) if movement else float(not drift)
        noise = np.sqrt((len(spectra) - 1) * sum(date.strongest for date in appearances))

        unit = _Scatter(np.eye(members.shape[1]), np.zeros(members.shape[1]))
        shift = _usual_shift(before, after, members)
        noise_limit = max(_REACH_OF_NOISE * noise, _LEAST_SCATTER * appearances[0].signal)
        drift_limit = min(error_from(drift, appearances[0]), _LARGEST_DRIFT)
        detector = cls(members, spectra, shift, 0, drift, drift_limit, noise_limit, unit, unit)

        def scattered() -> Iterator[tuple[np.ndarray, ...]]:
            for dates in strips():
                own = dates.explained(detector._carried(dates) @ members)
                purity = np.minimum(dates.before @ members, dates.after @ members).max(-1, keepdims=True)
                yield own[dates.inner], _blurred(own, dates.is_image)[dates.inner], purity[dates.inner]

        own, blurred, purity = _sampled(scattered(), step)
        telling = (purity[:, 0] < _SATURATED) | (np.mean(purity < _SATURATED) < _EVENNESS)
        return replace(detector, real=real, own=_Scatter.of(own[telling]), blurred=_Scatter.of(blurred[telling]))

    def __call__(self, dates: Dates) -> tuple[np.ndarray, np.ndarray]:
        """Of the inner rows: the difference (rows, columns, m), and where the cover has changed.

        A deep shadow within a clearing is part of it. Any other unexplained pixel, such as cloud, has no change.
        """
        from scipy import ndimage

        difference = self._carried(dates)
        by_class = difference @ self.members
        explained = dates.explained(by_class)
        blurred = _blurred(explained, dates.is_image)
        changed = (self.own.lengths(by_class) > _OWN_LIMIT) & (self.blurred.lengths(blurred) > _BLURRED_LIMIT)
        lengths = np.linalg.norm(by_class, axis=-1)
        changed &= lengths > self.drift_limit
        if dates.is_image:
            largest = ndimage.maximum_filter(np.nan_to_num(lengths) * ~dates.unexplained, 2 * HALO + 1)
            changed &= lengths > _PART_OF_IT * largest
        # Where most pixels have changed, each in its own way, none stands out from the others.
        changed |= self.real * _movement(explained, self.spectra) > self.noise_limit
        return (difference * np.where(changed, 1, self.real * ~dates.unexplained)[..., None])[dates.inner], changed[
            dates.inner
        ]

    def _carried(self, dates: Dates) -> np.ndarray:
        """The difference, with the later fractions as they would be without the drift."""
        after = (dates.after + (1 - self.real) * dates.after @ self.members @ self.shift).clip(0)
        return after / after.sum(-1, keepdims=True) - dates.before


def _movement(difference: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The root mean square of what a difference of fractions (..., classes) does to a pixel's reflectance."""
    return np.sqrt(np.abs(np.sum(difference @ (spectra @ spectra.T) * difference, -1)) / spectra.shape[1])


def _sampled(parts: Iterable[tuple[np.ndarray, ...]], step: int) -> list[np.ndarray]:
    """Every `step`th pixel of each image in these parts, if all have it. It does not matter how they are cut."""
    kept = []
    passed = 0
    for images in parts:
        pixels = [image.reshape(-1, image.shape[-1]) for image in images]
        kept.append([values[-passed % step :: step].copy() for values in pixels])
        passed += len(pixels[0])
    samples = [np.concatenate(own) for own in zip(*kept, strict=True)]
    usable = np.isfinite(np.concatenate(samples, 1)).all(1)
    return [values[usable] for values in samples]


def _usual_shift(before: np.ndarray, after: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The regression of before less after on the later classes. Tukey's biweight leaves the changed pixels out."""
    classes = after @ members
    shifts = before - after
    gaps = np.linalg.norm(shifts @ members - np.median(shifts @ members, 0), axis=1)
    weights = usual = (gaps <= _OUTLYING * np.median(gaps)).astype(float)
    for _ in range(_ROUNDS):
        weighted = classes.T * weights
        shift = np.linalg.solve(weighted @ classes + _RIDGE * weights.sum() * np.eye(len(weighted)), weighted @ shifts)
        gaps = np.linalg.norm((shifts - classes @ shift) @ members, axis=1)
        weights = usual * (1 - (gaps / max(_OUTLYING * np.median(gaps), _LEAST_SCATTER)) ** 2).clip(0) ** 2
    return shift


def _blurred(image: np.ndarray, is_image: bool) -> np.ndarray:
    """Each pixel's mean over its neighbours that have a value. One that has none itself needs many such."""
    from scipy.ndimage import gaussian_filter

    if not is_image:
        return image
    known = np.isfinite(image[..., :1])
    totals = gaussian_filter(np.dstack([np.nan_to_num(image), known]), _BLUR, mode="constant", radius=HALO, axes=(0, 1))
    return totals[..., :-1] / np.where(known | (totals[..., -1:] > _AMONG_OTHERS), totals[..., -1:], np.nan)
