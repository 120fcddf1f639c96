"""How the stored values of a run's cubes become reflectance, and which bands hold any.

Each cube gets a first look by itself. What its file leaves open is then settled for all the cubes together.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._common.errors import InputError, flag
from .._common.remarks import Remarks, Topic, some_of
from .bands import describe_bands
from .cube import Cube
from .offsets import Acquisition, dark_floor, is_applied_twice, offset_advice, proof_of_offset
from .probe import stated_fills
from .quantity import PERCENT
from .scale import (
    BRIGHTEST_FRACTION,
    FULL_RANGES,
    LANDSAT_SCALE,
    MOST_STACKED_BANDS,
    Scale,
    Trial,
    bright_level,
    fades_like_sunlight,
    has_shape_of_sunlight,
    no_usual_scale,
    tested_scale,
    usual_scale,
)
from .sensors import LANDSAT_GAIN, SENTINEL_GAIN, SENTINEL_OFFSET, air_bands
from .strays import bright_band_warnings, dead_bands, find_constant_fill, stray_bands

_KEPT_PIXELS, _KEPT_VALUES = 512, 1 << 15  # About so many of each cube's probed pixels are kept until it is settled.
# Reflectance must reach between these levels. A scale that was stated is doubted sooner than one that was inferred.
_DARKEST_IF_STATED = 1e-3
_DARKEST_IF_INFERRED = 1e-6
_BRIGHTEST = 1.6
_DOUBTFULLY_DARK = 0.005
_DOUBTFULLY_NEGATIVE = 0.25  # the share of the values
_LANDSAT_BLACK = 6000  # Collection 2 stores black as 7,273, and Collection 1 stored it as 0.
_FEWEST_CLIPPED = 3  # So many values at the top of a camera's range show that they are its counts.


@dataclass
class Encoding:
    """How a cube's values become reflectance: stored × `gain` + `offset`, in the bands that are `used`."""

    gain: np.ndarray  # (bands,), as are the next two
    offset: np.ndarray
    used: np.ndarray
    scale_from: str  # "file", "user", "sensor" or "inferred"
    remarks: Remarks
    fills: np.ndarray  # A pixel is masked if any used band stores one of these,
    blanks: tuple[float, ...]  # or if all of them store the same one of these.
    row_offsets: np.ndarray | None = None  # further ones, where only some dates of a stack have any

    def reflectance(self, stored: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """From (pixels, bands) to (pixels, used bands). `rows` are those in which the pixels lie."""
        values = stored[:, self.used] * self.gain[self.used] + self.offset[self.used]
        return values if self.row_offsets is None or rows is None else values + self.row_offsets[rows, None]

    def is_blank(self, stored: np.ndarray) -> np.ndarray:
        own = stored[:, self.used]
        return np.isin(own[:, 0], self.blanks) & (own == own[:, :1]).all(1)

    def set_scale(self, scale: Scale, source: str) -> None:
        self.gain = np.full(len(self.used), 1 / scale.white)
        self.offset = np.full(len(self.used), scale.offset)
        self.scale_from = source


@dataclass(eq=False)
class Look:
    """What is kept of a cube until its encoding is settled."""

    cube: Cube  # for what it states: it cannot be read
    encoding: Encoding
    stored: np.ndarray  # some of its pixels, with NaN in the unused bands
    users_offset: float | None
    has_users_bands: bool
    acquisitions: list[Acquisition] = field(default_factory=list)  # its dates, if they may hide Sentinel-2's offset

    @property
    def level(self) -> float:
        return bright_level(self.stored)

    @property
    def is_sentinel_2(self) -> bool:
        return self.cube.sensor == "sentinel2"

    @property
    def may_hide_offset(self) -> bool:
        """Whether it could be a satellite's stack, and nobody has said what its offset is."""
        is_settled = self.cube.is_reflectance or self.users_offset is not None or self.encoding.offset.any()
        return self.encoding.used.sum() <= MOST_STACKED_BANDS and not is_settled

    @property
    def sentinel_gain(self) -> np.ndarray | None:
        """What gives reflectance if it is on Sentinel-2's scale and may hide that offset. NaN in the unused bands."""
        is_open = self.encoding.scale_from == "inferred" and self.level > BRIGHTEST_FRACTION
        gain = SENTINEL_GAIN if is_open or self.has_gain(SENTINEL_GAIN) else 1.0
        is_possible = gain == SENTINEL_GAIN or (self.is_sentinel_2 and self.has_gain(1))
        return np.where(self.encoding.used, gain, np.nan) if is_possible and self.may_hide_offset else None

    def has_gain(self, gain: float) -> bool:
        return np.allclose(self.encoding.gain[self.encoding.used], gain, rtol=0.01, atol=0)


def first_look(
    cube: Cube, stored: np.ndarray, scale: float | None, offset: float | None, chosen: np.ndarray | None
) -> Look:
    """From the probed pixels' stored values, and from the scale, offset and bands that the user may have set."""
    for name, values in {"gains": cube.gain, "offsets": cube.offset}.items():
        if np.size(values) not in (1, cube.bands):
            raise InputError(f"The cube has {cube.bands} bands, but lists {np.size(values)} {name}. Correct the list.")
    remarks = Remarks(cube.remarks)
    used = cube.good_bands if chosen is None else cube.good_bands & chosen
    if chosen is None and (of_air := used & air_bands(cube)).any():
        remarks.note(f"These bands see the air and not the ground, and were left out: {describe_bands(of_air)}.")
        used = used & ~of_air
    stored = _lit(stored, used)

    dead = used & dead_bands(stored)
    if dead.any():
        remarks.note(f"{dead.sum()} bands hold no data and were dropped: {describe_bands(dead)}.")
    used = used & ~dead
    if not used.any():
        raise InputError(f"No band is left to use: each is bad, empty or outside {flag('bands')}.")

    blanks = [0.0]
    fill = find_constant_fill(stored[:, used])
    if fill is not None:
        remarks.warn(fill.warning)
        blanks += [fill.value] if fill.is_certain else []
        stored = stored[~fill.pixels]
    stored = stored[:: len(stored) // min(_KEPT_PIXELS, _KEPT_VALUES // cube.bands) | 1]
    if chosen is None:
        for band, warning in stray_bands(stored, used).items():
            used[band] = False
            remarks.warn(warning)

    ones = np.ones(cube.bands)
    encoding = Encoding(ones * cube.gain, ones * cube.offset, used, "file", remarks, stated_fills(cube), tuple(blanks))
    look = Look(cube.unreadable(), encoding, np.where(used, stored, np.nan), offset, chosen is not None)
    if scale is None:
        _take_stated_scale(look)
    else:
        encoding.set_scale(Scale(scale), "user")
        if offset is None and np.any(cube.offset):
            remarks.warn(
                f"The scale replaces the file's offset of {np.mean(cube.offset):g} too. To keep it, set "
                f"{flag('offset')}.",
                topic=Topic.SCALE,
            )
    return look


def _lit(stored: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The pixels with some light in the used bands. If there is none in any band, all are kept, to be refused later."""
    positive = stored > 0
    if not positive.any() or not used.any():
        return stored
    lit = (positive & used).any(1)
    if not lit.any():
        raise InputError("No pixel is usable: each is masked, NaN, no-data or all zero. Check the cube and the mask.")
    return stored if lit.all() else stored[lit]


def _take_stated_scale(look: Look) -> None:
    """That of the file or of its sensor. Without either, the scale is left to be inferred."""
    cube, encoding = look.cube, look.encoding
    unpacked = encoding.reflectance(look.stored)
    is_stated = cube.is_reflectance or (encoding.gain != 1).any() or encoding.offset.any()
    are_fractions = cube.dtype.kind == "f" and _DOUBTFULLY_DARK < look.level <= BRIGHTEST_FRACTION
    if is_stated and are_fractions and bright_level(unpacked) <= _DARKEST_IF_STATED:
        encoding.set_scale(Scale(1), "inferred")  # xarray keeps the attributes through a user's own scaling.
        encoding.remarks.note(
            "The values are fractions already, so their stated scale was not applied.", topic=Topic.SCALE
        )
    elif PERCENT.search(cube.units) and bright_level(unpacked) > BRIGHTEST_FRACTION:
        encoding.gain, encoding.offset = encoding.gain / 100, encoding.offset / 100
    elif not is_stated and (cube.sensor or "").startswith("landsat") and np.nanmedian(unpacked) > _LANDSAT_BLACK:
        encoding.set_scale(LANDSAT_SCALE, "sensor")
        encoding.remarks.note("The values were taken to be packed as Landsat Collection 2's are.", topic=Topic.SCALE)
    elif not is_stated:
        encoding.scale_from = "inferred"

    if cube.wavelengths is not None and not cube.is_reflectance:
        if has_shape_of_sunlight(unpacked, cube.wavelengths[encoding.used]):
            raise _radiance()


def _radiance() -> InputError:
    return InputError(
        "The cube looks like radiance: its mean spectrum has the shape of sunlight. Correct it to reflectance first. "
        f"If it is reflectance, state its scale with {flag('scale')}."
    )


def settle(looks: Sequence[Look], spectra: np.ndarray | None = None) -> dict[Look, InputError]:
    """Finish the encodings of a run's cubes, and return the errors of those that have none.

    `spectra` (m, bands) are known to make up the scene. Cubes of one type that state no scale get the same one.
    """
    errors: dict[Look, InputError] = {}
    groups = defaultdict(list)
    for look in sorted(looks, key=lambda look: -look.level):
        if look.encoding.scale_from == "inferred":
            groups[look.cube.dtype.kind == "f", look.cube.bands, look.level > BRIGHTEST_FRACTION].append(look)
    for group in groups.values():
        try:
            scale = _shared_scale(group, _on_bands_of(group[0], spectra))
        except InputError as error:
            errors |= dict.fromkeys(group, error)
        else:
            for look in group:
                look.encoding.set_scale(scale, "inferred")

    for look in looks:
        is_on_its_scale = look.has_gain(SENTINEL_GAIN) or (look.is_sentinel_2 and look.has_gain(1))
        if look in errors or not (is_on_its_scale and look.may_hide_offset):
            look.acquisitions = []
    run = [acquisition for look in looks for acquisition in look.acquisitions]
    for look in (look for look in looks if look not in errors):
        try:
            _settle_offset(look, run, _on_bands_of(look, spectra))
            _finish(look)
        except InputError as error:
            errors[look] = error
    return errors


def _on_bands_of(look: Look, spectra: np.ndarray | None) -> np.ndarray | None:
    return spectra if spectra is not None and spectra.shape[1] == look.cube.bands else None


def _shared_scale(group: list[Look], spectra: np.ndarray | None) -> Scale:
    """The cubes come from the brightest."""
    cube, level, used = group[0].cube, group[0].level, group[0].encoding.used
    pixels = np.concatenate([look.stored[:: len(group)] for look in group])
    highest = max(float(np.nanmax(look.stored, initial=0)) for look in group)
    guess = usual_scale(look.level for look in group)
    is_clipped = highest in FULL_RANGES and (pixels == highest).sum() >= _FEWEST_CLIPPED
    is_faded = cube.wavelengths is not None and fades_like_sunlight(group[0].stored[:, used], cube.wavelengths[used])
    may_be_radiance = is_faded and level > BRIGHTEST_FRACTION and guess != 10_000
    if (is_clipped and level > highest / 2) or may_be_radiance:
        guess = None

    scale = None if guess is None else Scale(guess)
    if spectra is not None:
        scale = tested_scale(guess, Trial(pixels, spectra), level, highest)
    if scale is not None:
        return scale
    if may_be_radiance:
        raise _radiance()
    advice = f"If they are reflectance on another scale, set {flag('scale')}. For raw counts, set {flag('white')}."
    if is_clipped:
        raise InputError(f"The cube states no scale, and its values end at {highest:,g}, as a camera's do. {advice}")
    raise no_usual_scale("The cube's values", level, advice + offset_advice(int(used.sum())))


def _settle_offset(look: Look, run: list[Acquisition], spectra: np.ndarray | None) -> None:
    encoding, used = look.encoding, look.encoding.used
    if look.users_offset is not None:
        encoding.offset = np.full(len(used), look.users_offset)
    if is_applied_twice(look.stored[:, used], encoding.gain[used], encoding.offset[used]):
        _doubt_stated_offset(look, spectra)
    elif look.may_hide_offset and (floor := dark_floor(look.stored)) >= _LANDSAT_BLACK:
        if look.has_gain(LANDSAT_GAIN):
            encoding.offset = np.full(len(used), LANDSAT_SCALE.offset)
            encoding.remarks.warn(
                f"The values have Landsat's gain and none is near 0, so its offset of -0.2 was applied too. If there "
                f"is none, set {flag('offset')} to 0.",
                topic=Topic.SCALE,
            )
        elif encoding.scale_from == "inferred" and look.has_gain(SENTINEL_GAIN):
            raise InputError(_looks_offset(floor))
    elif look.acquisitions:
        _take_off_hidden_offset(look, run, spectra)


def _looks_offset(floor: float) -> str:
    return f"Hardly a value is below {floor:,.0f}, so the stack looks offset.{offset_advice(MOST_STACKED_BANDS)}"


def _doubt_stated_offset(look: Look, spectra: np.ndarray | None) -> None:
    """Some catalogues take Sentinel-2's offset off, and state it all the same. ESA's own metadata are believed."""
    encoding = look.encoding
    offset = float(encoding.offset[encoding.used].mean())
    is_stale = look.users_offset is None and not look.cube.is_reflectance and look.has_gain(SENTINEL_GAIN)
    if is_stale and spectra is not None and (trial := Trial(look.stored * encoding.gain, spectra)).is_possible:
        is_stale = trial.misfit(Scale(1)) < trial.misfit(Scale(1, offset))
    fix = f"If it was taken off before, set {flag('offset')} to 0."
    if is_stale:
        encoding.offset = np.zeros(len(encoding.used))
        fix = f"So it was left out. To apply it, set {flag('offset')}."
    encoding.remarks.warn(
        f"With its offset of {offset:g}, the cube's darker pixels are well below 0, as if that were applied "
        f"twice. {fix}",
        topic=Topic.SCALE,
    )


def _take_off_hidden_offset(look: Look, run: list[Acquisition], spectra: np.ndarray | None) -> None:
    encoding = look.encoding
    raised = [image for image in look.acquisitions if image.is_raised]
    findings = {image: proof_of_offset(image, run, spectra) for image in raised}
    proofs = {image: finding.proof for image, finding in findings.items() if finding.proof}
    if len(proofs) == len(look.acquisitions):
        encoding.offset = np.full(len(encoding.used), SENTINEL_OFFSET)
    elif proofs:
        by_date = [SENTINEL_OFFSET * (image in proofs) for image in look.acquisitions]
        encoding.row_offsets = np.repeat(by_date, look.cube.rows // len(by_date))
    if proofs:
        encoding.remarks.warn(
            f"Sentinel-2's offset of 1,000 was taken off {some_of(image.name for image in proofs)}, since "
            f"{next(iter(proofs.values()))}. If there is none, set {flag('offset')} to 0.",
            topic=Topic.SCALE,
        )

    doubtful = [image for image, finding in findings.items() if finding.is_in_doubt]
    if not doubtful or not look.has_gain(SENTINEL_GAIN):
        return
    text = _looks_offset(doubtful[0].floor / SENTINEL_GAIN)
    if len(run) > len(doubtful):
        text = f"{some_of(image.name for image in doubtful)}: {text}"
    # A bright or cloudy date among others, an early one, or one that spectra suit is most likely as it seems.
    if look.is_sentinel_2 and spectra is None and all(image.is_raised and image.date is None for image in run):
        raise InputError(text)
    encoding.remarks.warn(text, topic=Topic.SCALE)


def _finish(look: Look) -> None:
    """Check the level that the values have on their scale, and say what is odd in them."""
    cube, encoding = look.cube, look.encoding
    # A stored 0 is no data only where it cannot be a black band of a real pixel. Band files may differ in extent.
    is_stated_fill = 0 in cube.nodata and (bool(cube.files) or encoding.offset.any())
    is_far_below_black = encoding.scale_from != "file" and cube.dtype.kind == "u" and encoding.offset.max() < 0
    if is_stated_fill or is_far_below_black:
        encoding.fills = np.append(encoding.fills, 0.0)

    reflectance = encoding.reflectance(look.stored)
    level = bright_level(reflectance)
    if not (_DARKEST_IF_INFERRED if encoding.scale_from == "inferred" else _DARKEST_IF_STATED) < level <= _BRIGHTEST:
        openings = {"user": "On the scale that you gave, the", "file": "On the scale that the file gave, the"}
        raise InputError(
            f"{openings.get(encoding.scale_from, 'The')} cube's values reach {level:.4g}, which cannot be reflectance. "
            f"Set {flag('scale')} to the stored value of a white surface.{offset_advice(int(encoding.used.sum()))}"
        )
    if level < _DOUBTFULLY_DARK:
        encoding.remarks.warn(
            f"The cube's values reach only {level:.2g}, too small for reflectance. Check {flag('scale')}.",
            topic=Topic.SCALE,
        )
    if (negative := float((reflectance < 0).mean())) > _DOUBTFULLY_NEGATIVE:
        encoding.remarks.warn(
            f"{negative:.0%} of the cube's values are negative, which reflectance is not. If it was centred, "
            f"differenced or transformed, unmix the original. If it is offset, set {flag('offset')}."
        )
    if not look.has_users_bands:
        encoding.remarks.warn(*bright_band_warnings(reflectance, encoding.used), topic=Topic.BANDS)
