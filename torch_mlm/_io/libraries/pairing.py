"""A library's bands paired with a cube's, or resampled to them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError, flag, reading
from ..._common.files import as_path
from ..._common.remarks import Remarks, Topic
from ..band_names import COLOURS, band_number, distinct_keys, is_numbered, keys_of, layers_among, merely_count
from ..cube import Cube, Responses
from ..sensors import SENSORS, agree_on, possible_sensors, sensor_keys, sensor_of
from ..source import File
from ..spectra import read_spectra
from ..spectra.base import Hint, Spectra

_SAME_WAVELENGTH = 0.06  # nm, which allows for rounding to one decimal
_FEW_BANDS = 21  # A list of up to so many wavelengths may be a multispectral sensor's bands,
_UNEVEN = 2.2  # and is one if its longest step is so many times its shortest.
_USUAL_REACH = 0.03  # of its wavelength, to either side, for such a band that states no width
_NOTICEABLE = 5.0  # nm between two sensors' bands
_FINER = 1.5  # A library with so many times the cube's bands in its range is resampled, even if it has its centres.

Pairing = Sequence[int | None]  # for each of the cube's bands, the library's that gives it

_COVERED = 0.9  # A spectrum must cover this share of a band's response.
_WIDEST_GUESS = 20.0  # nm. Bands that are further apart than this have gaps between them.
_WIDEST_SPACING = 1.5  # in usual spacings. A band beside a gap is no wider than the others.
_GAUSSIAN_POINTS = np.linspace(-1.5, 1.5, 181)  # in widths from the centre. Beyond them the response is under 0.2%.
# A step between two wavelengths is a stretch that was cut out if it is longer than both of these.
_CUT_IN_STEPS, _CUT_IN_NM = 4, 30
_NEARBY_STEPS = 8  # to either side, which tell the usual step


class _Spans(NamedTuple):
    """Where each of a few bands lies, in nm. All three are NaN for one that cannot be told."""

    shortest: np.ndarray
    centres: np.ndarray
    longest: np.ndarray

    @classmethod
    def around(cls, centres: np.ndarray, widths: np.ndarray | None = None) -> "_Spans":
        reach = _USUAL_REACH * centres if widths is None else widths / 2
        return cls(centres - reach, centres, centres + reach)

    @classmethod
    def of_colours(cls, names: Sequence[str] | None, counted: np.ndarray | None = None) -> "_Spans | None":
        """If each band that is `counted` is named after one."""
        if not names:
            return None
        keys = keys_of(names)
        counted = ~np.array(layers_among(names)) if counted is None else counted
        if any(counts and key not in COLOURS for key, counts in zip(keys, counted, strict=True)):
            return None
        return cls(*np.array([COLOURS.get(key, [np.nan] * 3) for key in keys], float).T)

    def pairing_with(self, cube: "_Spans") -> Pairing:
        """Two bands are a pair if the centre of either lies in the other. The closest are paired first, and once."""
        own, theirs = self.centres, cube.centres[:, None]
        overlap = (cube.shortest[:, None] <= own) & (own <= cube.longest[:, None])
        overlap |= (self.shortest <= theirs) & (theirs <= self.longest)
        pairing: list[int | None] = [None] * len(theirs)
        for band, other in sorted(
            np.argwhere(overlap).tolist(), key=lambda pair: abs(own[pair[1]] - theirs[pair[0], 0])
        ):
            if pairing[band] is None and other not in pairing:
                pairing[band] = other
        return pairing


def on_bands(values: np.ndarray, spectra: Spectra, cube: Cube, responses: Any, remarks: Remarks) -> np.ndarray:
    """The spectra's `values` on the cube's bands, with NaN where they lack one. How is added to `remarks`."""
    wavelengths = spectra.wavelengths
    if wavelengths is None:
        if pairing := _by_names(spectra.band_names or [], cube, remarks):
            return _picked(values, pairing)
        if responses is not None:
            raise InputError("The library lists no wavelengths to apply the sensor responses to. Add them.")
        return _by_position(values, spectra, cube, remarks)

    if responses is None and cube.wavelengths is None:
        # A colour's name leaves its band's centre open by tens of nm, which is too vague for a fine library.
        if len(wavelengths) <= _FEW_BANDS and (colours := _spans_of(cube)):
            remarks.note(
                "The cube's bands were paired with the library's wavelengths by the colours that name them.",
                topic=Topic.BANDS,
            )
            return _picked(values, _Spans.around(wavelengths).pairing_with(colours))
        return _by_position(values, spectra, cube, remarks)
    if responses is None and (pairing := _by_wavelength(wavelengths, cube)):
        return _picked(values, pairing)
    found, how = _responses_of(cube, responses)
    if wavelengths.min() > found.wavelengths[cube.good_bands].max():
        raise InputError(
            f"Its wavelengths of {wavelengths.min():,.0f} to {wavelengths.max():,.0f} nm lie beyond the cube's, and "
            "nothing is extrapolated. If they are wavenumbers or Ångströms, title them cm-1 or Å."
        )
    remarks.note(f"The library was resampled to the cube's bands {how}.", topic=Topic.BANDS)
    return _resample(values, wavelengths, found)


def _spans_of(cube: Cube) -> _Spans | None:
    """Those of a multispectral cube, from its wavelengths or its colours."""
    if cube.wavelengths is None:
        return _Spans.of_colours(cube.band_names, cube.good_bands)
    if cube.good_bands.sum() > _FEW_BANDS:
        return None
    return _Spans.around(np.where(cube.is_layer, np.nan, cube.wavelengths), cube.widths)


def _by_names(names: list[str], cube: Cube, remarks: Remarks) -> Pairing | None:
    """By the wavelengths that the library's names stand for, or where that cannot be told, by the names themselves."""
    keys = distinct_keys(names)
    if keys is None:
        return None
    sensor = sensor_of(names)
    if sensor is None:
        own = _Spans.of_colours(names)
    else:
        bands = [SENSORS[sensor].bands.get(key or "", (np.nan, np.nan)) for key in sensor_keys(sensor, names)]
        own = _Spans.around(*np.array(bands, float).T)
    wanted = _spans_of(cube)
    if own is None or wanted is None:
        pairing = _by_same_names(keys, sensor, cube)
        if pairing:
            remarks.note("The bands of the library and the cube were paired by name.", topic=Topic.BANDS)
        return pairing

    pairing = own.pairing_with(wanted)
    gaps = [
        abs(own.centres[band] - centre)
        for band, centre in zip(pairing, wanted.centres, strict=True)
        if band is not None
    ]
    if (
        sensor
        and cube.sensor in SENSORS
        and SENSORS[sensor].bands != SENSORS[cube.sensor].bands
        and max(gaps, default=0) > _NOTICEABLE
    ):
        remarks.warn(
            f"The library's bands are another sensor's, {sensor}'s. Each was paired with {cube.sensor}'s that covers "
            f"the same wavelengths, but they lie up to {max(gaps):.0f} nm apart. Fine spectra would be closer.",
            topic=Topic.BANDS,
        )
    else:
        remarks.note(
            "The library's bands were paired with the cube's by the wavelengths that they are named for.",
            topic=Topic.BANDS,
        )
    return pairing


def _by_same_names(own: list[str], sensor: str | None, cube: Cube) -> Pairing | None:
    """Most of the names of one of the two must be the other's too, and no number may mean two things."""
    names = cube.band_names or []
    wanted = distinct_keys(names)
    if wanted is None:
        return None
    if cube.sensor in SENSORS:
        wanted = [known or key for known, key in zip(sensor_keys(cube.sensor, names), wanted, strict=True)]
    needed = [key for key, good in zip(wanted, cube.good_bands, strict=True) if good]
    is_short = not set(needed) <= set(own)
    if is_short and len(own) == len(needed) and (merely_count(own) or merely_count(needed)):
        return None  # One of them only counts the same bands.
    if len(set(own) & set(wanted)) <= min(len(own), len(wanted)) / 2:
        return None

    for known, keys, whose in ((cube.sensor, own, "library"), (sensor, needed, "cube")):
        if known in SENSORS:
            foreign = [key for key in keys if is_numbered(key) and key not in SENSORS[known].bands]
            rivals = [other for other in possible_sensors(keys) if not agree_on(known, other, keys)]
            if (foreign and not (whose == "library" and sensor)) or (rivals and is_short):
                sign = f"{foreign[0]} is no band of {known}" if foreign else f"they are a whole stack of {rivals[0]}"
                raise InputError(
                    f"The {whose}'s bands seem to be another sensor's, since {sign}, and then the same numbers mean "
                    f"other wavelengths. Title the library's columns by their wavelengths, and set {flag('sensor')}."
                )
    return [own.index(key) if key in own else None for key in wanted]


def _by_position(values: np.ndarray, spectra: Spectra, cube: Cube, remarks: Remarks) -> np.ndarray:
    wavelengths = spectra.wavelengths
    bands = values.shape[1]
    if bands not in (cube.bands, cube.good_bands.sum()):
        side = "library" if wavelengths is None else "cube"
        fix = "Add its wavelengths" if side == "library" else f"Set {flag('wavelengths')} or {flag('sensor')}"
        raise InputError(
            f"The cube has {cube.bands} bands and the library {bands}, and the {side} lists no wavelengths to "
            f"resample by. {fix}, or pass spectra with {cube.bands} bands."
        )
    own = _numbers_in(spectra.band_names)
    kept = np.ones(cube.bands, bool) if bands == cube.bands else cube.good_bands
    theirs = _numbers_in([name for name, is_kept in zip(cube.band_names or [], kept, strict=False) if is_kept])
    if own and own != sorted(own) and not theirs:  # Columns such as B11, B12, B2 were sorted as text.
        raise InputError(
            f"Its bands {', '.join((spectra.band_names or [])[:4])} … are out of order, and the cube does not name the "
            f"same. Set {flag('sensor')}, or put the columns in the cube's order."
        )
    if theirs and wavelengths is not None:
        _check_not_modis(wavelengths, theirs)
    if theirs and (own or (wavelengths is not None and theirs != sorted(theirs))):
        values = values[:, np.argsort(np.array(own or wavelengths))[np.argsort(theirs).argsort()]]
        remarks.note(
            "The bands of the library and the cube were paired in the order of their numbers.", topic=Topic.BANDS
        )
    elif wavelengths is not None or cube.wavelengths is not None:
        remarks.note(
            "Only one of the cube and the library lists wavelengths, so their bands are paired in order.",
            topic=Topic.BANDS,
        )
    return values if bands == cube.bands else on_good_bands(values, cube)


def _numbers_in(names: Sequence[str] | None) -> list[float]:
    """The numbers of bands that are all named as B4 is."""
    numbers = [number for number in map(band_number, distinct_keys(names) or []) if number is not None]
    return numbers if len(numbers) == len(names or []) else []


def _check_not_modis(wavelengths: np.ndarray, numbers: list[float]) -> None:
    """MODIS does not number its bands in the order of their wavelengths."""
    modis = _Spans.around(*np.array(list(SENSORS["modis"].bands.values()), float).T)
    pairing = _Spans.around(wavelengths).pairing_with(modis)
    if (
        None not in pairing
        and sorted(numbers) == list(range(1, len(pairing) + 1))
        and pairing != list(range(len(pairing)))
    ):
        raise InputError(
            "It lists the wavelengths of MODIS, and the cube's numbers could be MODIS's, which are in another order, "
            f"or merely count. Set {flag('sensor')} to modis, or set {flag('wavelengths')}."
        )


def on_good_bands(values: np.ndarray, cube: Cube) -> np.ndarray:
    """Spectra that have only the cube's good bands, with NaN in the others."""
    widened = np.full((len(values), cube.bands), np.nan)
    widened[:, cube.good_bands] = values
    return widened


def _picked(values: np.ndarray, pairing: Pairing) -> np.ndarray:
    picked = values[:, [band or 0 for band in pairing]]
    picked[:, [band is None for band in pairing]] = np.nan
    return picked


def _by_wavelength(wavelengths: np.ndarray, cube: Cube) -> Pairing | None:
    """Where the library holds the values of the cube's own bands, which must not be smoothed a second time."""
    assert cube.wavelengths is not None
    if len(wavelengths) == cube.bands and np.allclose(wavelengths, cube.wavelengths, rtol=0, atol=_SAME_WAVELENGTH):
        return range(cube.bands)
    nearest = np.abs(cube.wavelengths[:, None] - wavelengths).argmin(1)
    gaps = np.abs(wavelengths[nearest] - cube.wavelengths)
    good = cube.good_bands
    in_range = (wavelengths >= cube.wavelengths.min()) & (wavelengths <= cube.wavelengths.max())
    if in_range.sum() < _FINER * cube.bands and gaps.max() <= _SAME_WAVELENGTH:
        return nearest.tolist()
    # A few wavelengths are a sensor's bands, and say nothing of what lies between them.
    if len(wavelengths) <= _FEW_BANDS and (wanted := _spans_of(cube)):
        pairing = _Spans.around(wavelengths).pairing_with(wanted)
        steps = np.diff(np.unique(wavelengths))
        are_all_inside = cube.widths is not None and (gaps <= cube.widths / 2)[good].all()
        is_complete = are_all_inside and all(
            band is not None for band, is_good in zip(pairing, good, strict=True) if is_good
        )
        if is_complete or (len(steps) and steps.max() > _UNEVEN * steps.min()):
            return pairing
    return None


def _responses_of(cube: Cube, table: Any) -> tuple[Responses, str]:
    """The bands' responses, and a phrase that says where they came from. A user's `table` is preferred."""
    if table is not None:
        return _from_table(table, cube), f"by the responses in {as_path(table).name}"
    if cube.responses is not None:
        return cube.responses, "by the responses that the product lists"
    assert cube.wavelengths is not None
    if cube.widths is not None:
        return _gaussians(cube.wavelengths, cube.widths), "by their widths"
    how = f"with their spacing, at most {_WIDEST_GUESS:g} nm, for their widths, which the cube does not state"
    return _gaussians(cube.wavelengths, _guessed_widths(cube.wavelengths)), how


def _gaussians(centres: np.ndarray, widths: np.ndarray) -> Responses:
    wavelengths = centres[:, None] + widths[:, None] * _GAUSSIAN_POINTS
    return Responses(wavelengths, np.broadcast_to(0.5 ** (4 * _GAUSSIAN_POINTS**2), wavelengths.shape))


def _guessed_widths(wavelengths: np.ndarray) -> np.ndarray:
    centres = np.unique(wavelengths)
    if len(centres) == 1:
        return np.full(len(wavelengths), _WIDEST_GUESS)
    spacing = np.gradient(centres)
    widest = min(_WIDEST_GUESS, _WIDEST_SPACING * np.median(spacing))
    return np.interp(wavelengths, centres, spacing.clip(max=widest))


def _from_table(table: Any, cube: Cube) -> Responses:
    path = as_path(table)
    with reading(path):
        found = read_spectra(File(path), Hint())
        if found.wavelengths is None or len(found.values) != cube.bands:
            raise InputError(
                f"It needs wavelengths and {cube.bands} responses, one to a band, but has {len(found.values)}."
            )
    rising = found.wavelengths.argsort()
    wavelengths = found.wavelengths[rising]
    weights = np.nan_to_num(found.values[:, rising]).clip(0) * np.gradient(wavelengths)
    if cube.wavelengths is not None:  # The responses go to the bands by rank. Without wavelengths they go in order.
        centres = weights @ wavelengths / weights.sum(1).clip(np.finfo(float).tiny)
        ranks = cube.wavelengths.argsort().argsort()
        weights = weights[centres.argsort()[ranks]]
    return Responses(np.broadcast_to(wavelengths, weights.shape), weights)


def _resample(values: np.ndarray, wavelengths: np.ndarray, responses: Responses) -> np.ndarray:
    """Each spectrum, taken as linear between its points, averaged over each band. NaN where it does not cover one."""
    rising = wavelengths.argsort(kind="stable")
    wavelengths = wavelengths[rising]
    values = values[:, rising]
    reachable = responses.weights * ~_in_cut(responses.wavelengths, wavelengths)
    needed = _COVERED * responses.weights.sum(1)

    def averaged(spectrum: np.ndarray) -> np.ndarray:
        seen = np.interp(responses.wavelengths, wavelengths, spectrum, left=np.nan, right=np.nan)
        weights = reachable * np.isfinite(seen)
        total = weights.sum(1)
        return (weights * np.nan_to_num(seen)).sum(1) / np.where((total >= needed) & (total > 0), total, np.nan)

    result = np.empty((len(values), len(responses.weights)))
    # Resampling is linear, so a large library's spectra without gaps can share one matrix.
    by_matrix = np.isfinite(values).all(1) & (len(values) > len(wavelengths))
    if by_matrix.any():
        result[by_matrix] = values[by_matrix] @ np.array([averaged(unit) for unit in np.eye(len(wavelengths))])
    for k in np.flatnonzero(~by_matrix):
        result[k] = averaged(values[k])
    return result


def _in_cut(points: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """True for the points that lie in a stretch that was cut out of these rising wavelengths, such as a water band."""
    steps = np.diff(wavelengths)
    is_cut = np.append(steps > _CUT_IN_NM, False)
    for step in np.flatnonzero(is_cut):
        nearby = steps[max(step - _NEARBY_STEPS, 0) : step + _NEARBY_STEPS + 1]
        is_cut[step] = steps[step] > _CUT_IN_STEPS * np.median(nearby)
    return is_cut[(np.searchsorted(wavelengths, points, "right") - 1).clip(0)]
