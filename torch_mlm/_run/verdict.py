"""How a run ended and how well its maps account for the pixels, in plain words."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import flag
from .._common.remarks import Level, Remark, Remarks, Topic, sentences
from .._io.image import Input
from .._io.scale import HIGHEST, LOWEST
from .._methods.base import Method
from .._methods.blind.found import match_note
from .._methods.records import Account
from .._results.data import date_labels
from .._results.manifest import HistoryEntry, Patch, Quality
from .._solvers.optimizers.base import Status
from .._solvers.pixels import MOST_STEPS
from .._solvers.problem import Convergence
from .fit import WATCHED_STAGE
from .maps import Maps
from .tally import USED_SHARE, Tally

_FEWEST_PIXELS = 5  # Glints and a sensor's faults make smaller ones.
_MOST_CELLS = 1 << 22  # A larger image is searched at every few rows and columns.
_AVERAGED_ROWS = 8  # So many of the patch's rows are read again for its spectrum.

# Shares of the pixels that are unexplained.
_POOR_IN_PLACES = 0.05
_POOR = 0.5
# Limits on the RMSE.
_NEAR_THE_NOISE = 1.5  # times the noise
_ROUNDING = 1e-5  # What is left of a scene that has no noise.
_GOOD = 0.05  # of the signal

_NO_NOISE = 1e-6

_MOST_RECALLED = 2  # remarks on each topic
_MOST_NAMED = 3  # More unused endmembers than this are only counted.


class Outcome(NamedTuple):
    history: list[HistoryEntry]
    status: Status
    message: str


def ending_of(method: Method, convergence: Convergence, tally: Tally) -> Outcome:
    """`convergence` and `tally` are those of the mapped pixels."""
    options, account = method.options, method.account
    history = list(account.history)
    if history and history[-1]["stage"] in ("pixels", WATCHED_STAGE):  # The scene takes the place of the sample.
        smoothed_loss = tally.squares * method.bands.count
        history[-1] = {"stage": "pixels", "objective": smoothed_loss if options.smoothness else convergence.loss}
    elif account.status is None:
        history += _steps_of_the_pixels(method, convergence)

    unsettled = f"{convergence.unsettled:,} of {tally.valid:,} pixels"
    steps = len(history)
    is_cut_short = convergence.unsettled or _runs_all_steps(method)
    status = account.status or (Status.MAX_STEPS if is_cut_short else Status.CONVERGED)

    if status is Status.NOISE_FLOOR:
        message = f"Stopped after {steps} steps, when the residual fell to the noise. Set tol=0 and max_steps to go on."
    elif status is Status.CONVERGED:
        message = "Converged in 1 step." if steps == 1 else f"Converged in {steps} steps."
        if convergence.unsettled:
            message += f" {unsettled} were still creeping after {MOST_STEPS} steps of their own."
    elif options.tol == 0:
        message = f"Ran all max_steps={steps} steps, as tol=0 asks. Raise max_steps to go on."
    elif account.status is None:
        message = f"Stopped at max_steps={_most_steps(method)} while {unsettled} were still improving; raise max_steps."
    else:
        message = f"Stopped at max_steps={steps} while still improving; raise max_steps."
    return Outcome(history, status, message)


def _steps_of_the_pixels(method: Method, convergence: Convergence) -> list[HistoryEntry]:
    losses = convergence.losses()
    if _runs_all_steps(method):  # The solver stops where nothing moves any more.
        losses += losses[-1:] * (_most_steps(method) - len(losses))
    return [{"stage": "pixels", "objective": loss} for loss in losses]


def _runs_all_steps(method: Method) -> bool:
    return method.pixel_limits().get("tol") == 0


def _most_steps(method: Method) -> int:
    return int(method.pixel_limits().get("steps", MOST_STEPS))


def largest_patch(maps: Maps) -> Patch | None:
    from scipy import ndimage

    item = maps.item
    step = math.ceil(math.sqrt(item.rows * item.columns / _MOST_CELLS))
    unexplained = maps.arrays["unexplained"]
    flags = [unexplained[row * item.columns : (row + 1) * item.columns][::step] for row in range(0, item.rows, step)]
    labels, count = ndimage.label(np.array(flags), structure=np.ones((3, 3)))
    sizes = np.bincount(labels.ravel())[1:]
    if not count or sizes.max() < _FEWEST_PIXELS:
        return None

    inside = labels == sizes.argmax() + 1
    rows, columns = inside.nonzero()
    depths = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1][inside]
    deepest = np.flatnonzero(depths == depths.max())
    centre = deepest[len(deepest) // 2]
    rows, columns = rows * step, columns * step
    return Patch(
        pixels=len(rows) * step**2,
        top=int(rows.min()),
        bottom=int(rows.max()),
        left=int(columns.min()),
        right=int(columns.max()),
        row=int(rows[centre]),
        column=int(columns[centre]),
        spectrum=_mean_spectrum(maps, rows, columns),
    )


def _mean_spectrum(maps: Maps, rows: np.ndarray, columns: np.ndarray) -> list[Any]:
    distinct_rows = np.unique(rows)
    spectra = []
    for row in distinct_rows[:: math.ceil(len(distinct_rows) / _AVERAGED_ROWS)].tolist():
        tile = maps.item.read(range(row, row + 1))
        spectra.append(tile.X.numpy()[np.isin(np.flatnonzero(tile.valid), columns[rows == row])])
    spectrum = np.full(maps.item.shape[-1], None)
    spectrum[maps.item.encoding.used] = np.concatenate(spectra).mean(0, dtype=float)
    return spectrum.tolist()


class Verdict(NamedTuple):
    quality: Quality
    text: str
    remarks: list[Remark]


def verdict_on(item: Input, method: Method, tally: Tally, patch: Patch | None) -> Verdict:
    account = method.account
    quality = _quality(tally, account)
    noise = f" with noise of about {account.floor:.2g}" if account.floor > _NO_NOISE else ""
    said = [f"The fit is {quality.value}: its RMSE is {tally.rmse:.2g}, on a signal of {account.signal:.2g}{noise}."]
    if account.error is not None:
        said.append(f"A typical fraction may be off by about {account.error:.{2 if account.error > 0.1 else 1}g}.")
    if _has_inferred_scale(item) and not quality.is_poor:
        said.append(f"That rests on a scale of {1 / item.encoding.gain[0]:,g}, which the cube does not state.")
    if tally.unexplained:
        said.append(_about_the_unexplained(item, method, tally, patch))
    remarks = []
    if quality.is_poor:
        worst = patch or tally.worst
        text = f"The fit is {quality.value}. {said[-1]}"
        remarks.append(Remark(text, Level.WARNING, Topic.POOR_FIT, (worst.row, worst.column)))
    return Verdict(quality, " ".join(said + sentences(account.remarks, Level.ADVICE)), remarks)


def _quality(tally: Tally, account: Account) -> Quality:
    share = tally.unexplained / tally.valid
    if share > _POOR:
        return Quality.POOR
    if share > _POOR_IN_PLACES:
        return Quality.POOR_IN_PLACES
    if tally.rmse <= max(_NEAR_THE_NOISE * account.floor, _ROUNDING):
        return Quality.AT_THE_NOISE
    return Quality.GOOD if tally.rmse < _GOOD * account.signal else Quality.FAIR


def _about_the_unexplained(item: Input, method: Method, tally: Tally, patch: Patch | None) -> str:
    share = tally.unexplained / tally.valid
    all_given = method.materials.held == method.m
    fix = "add its spectrum" if all_given else f"raise {flag('n_endmembers')}"
    if share > _POOR:
        cause = f"If that is right, the spectra do not suit this scene. If a material is missing, {fix}."
    elif share > _POOR_IN_PLACES:
        cause = f"If that is right, and the model too, a material is missing there: {fix}."
    elif patch:
        cause = f"A material may be missing there. If it matters, {fix}."
    else:
        cause = "They are scattered, as glints, deep shadows and a sensor's faults are."
    if share > _POOR_IN_PLACES:
        cause = f"Check first what was assumed about the input. {_assumptions(item, method)} {cause}"

    if patch:
        where = f"The largest patch has {patch.pixels:,} pixels, around {_place(item, patch.row, patch.column)}."
    else:
        where = f"The worst is {_place(item, tally.worst.row, tally.worst.column)}."
    return f"{tally.unexplained:,} of {tally.valid:,} pixels ({share:.1%}) are unexplained. {where} {cause}"


def _place(item: Input, row: int, column: int) -> str:
    if len(item.shape) < 3:
        return f"spectrum {row}, counted from 0"
    if item.dates:
        step, row = divmod(row, item.shape[-3])
        return f"row {row}, column {column} of {date_labels(item.dates)[step]}"
    return f"row {row}, column {column}"


def _has_inferred_scale(item: Input) -> bool:
    return item.encoding.scale_from == "inferred" and item.encoding.gain[0] != 1


def _assumptions(item: Input, method: Method) -> str:
    """What was said of the scale, the bands and the mask, or else what was done in silence."""
    encoding = item.encoding
    scales = {"file": "The scale is the file's.", "user": "The scale is as it was set."}
    unsaid = {
        Topic.SCALE: scales.get(encoding.scale_from, "The values were taken for reflectance from 0 to 1."),
        Topic.BANDS: "The bands were paired in order."
        if item.wavelengths is None
        else "The wavelengths are as stated.",
        Topic.MASK: "No mask left out clouds.",
    }
    if not method.materials.held:
        unsaid[Topic.BANDS] = "Every band was taken for reflectance."
    remarks = dict.fromkeys([*remarks_on_reading(item), *method.account.remarks])
    said = {topic: [remark.text for remark in remarks if remark.topic is topic][:_MOST_RECALLED] for topic in unsaid}
    return " ".join(text for topic in unsaid for text in said[topic] or [unsaid[topic]])


def remarks_on_reading(item: Input) -> Remarks:
    encoding = item.encoding
    remarks = Remarks(encoding.remarks)
    if _has_inferred_scale(item):
        remarks.warn(
            f"The cube states no scale, and its values look like reflectance × {1 / encoding.gain[0]:,g}. If they are "
            f"not, set {flag('scale')}.",
            topic=Topic.SCALE,
        )
    return remarks


def remarks_on(item: Input, method: Method, tally: Tally, is_alone: bool) -> Remarks:
    """A cube `is_alone` if nothing but its own pixels can have given a learned endmember."""
    remarks = remarks_on_reading(item)
    remarks += [remark for remark in method.account.remarks if remark.level is not Level.ADVICE]
    counts = tally.counts
    if counts["masked"]:
        text = f"{counts['masked']:,} of {counts['pixels']:,} pixels are masked, and are NaN in the maps."
        remarks.note(text, topic=Topic.MASKED_PIXELS)
    if counts["impossible"]:
        remarks.warn(
            f"{counts['impossible']:,} pixels were masked for reflectance below {LOWEST} or above {HIGHEST:g}."
        )
    if counts["negative"] or counts["above_one"]:
        remarks.note(f"{counts['negative']:,} values are below 0 and {counts['above_one']:,} above 1. They were kept.")

    names = method.materials.names
    unused = [k for k in range(method.m) if k not in tally.in_use]
    # A scene need not hold all of a library, but it should hold whatever was learned from it.
    suspect = [k for k in unused if is_alone and k >= method.materials.held]
    remarks.warn(*_unused(suspect, names))
    remarks.note(*_unused([k for k in unused if k not in suspect], names))
    remarks.note(*map(match_note, method.materials.matches or []))
    return remarks


def _unused(rows: list[int], names: list[str]) -> list[str]:
    if len(rows) > _MOST_NAMED:
        return [
            f"{len(rows):,} of the {len(names):,} spectra are all but unused: no pixel holds over {USED_SHARE:.0%} of "
            "them."
        ]
    return [f"No pixel holds over {USED_SHARE:.0%} of {names[k]}, so it is all but unused." for k in rows]
