"""How well the delivered maps account for the pixels, in plain words."""

from typing import NamedTuple

from .._dates import labels_of
from .._io.errors import flag
from .._io.image import Input
from .._map.tally import Tally
from .._methods import Method
from .._methods.records import Account
from .patch import Patch

# Shares of the pixels that are unexplained.
_POOR_IN_PLACES = 0.05
_POOR = 0.5
# Limits on the RMSE.
_NEAR_THE_NOISE = 1.5  # times the noise
_ROUNDING = 1e-5  # What is left of a scene that has no noise.
_GOOD = 0.05  # of the signal

_NO_NOISE = 1e-6


class Verdict(NamedTuple):
    quality: str
    text: str
    warnings: list[str]


def verdict_on(item: Input, method: Method, tally: Tally, patch: Patch | None) -> Verdict:
    account = method.account
    quality = _quality(tally, account)
    noise = f" with noise of about {account.floor:.2g}" if account.floor > _NO_NOISE else ""
    sentences = [f"The fit is {quality}: its RMSE is {tally.rmse:.2g}, on a signal of {account.signal:.2g}{noise}."]
    if account.error is not None:
        sentences.append(f"A typical fraction may be off by about {account.error:.{2 if account.error > 0.1 else 1}g}.")
    warnings = []
    if tally.unexplained:
        sentences.append(_about_the_unexplained(item, method, tally, patch))
    if quality.startswith("poor"):
        warnings.append(f"The fit is {quality}. {sentences[-1]}")
    return Verdict(quality, " ".join(sentences + account.advice), warnings)


def _quality(tally: Tally, account: Account) -> str:
    share = tally.unexplained / tally.valid
    if share > _POOR:
        return "poor"
    if share > _POOR_IN_PLACES:
        return "poor in places"
    if tally.rmse <= max(_NEAR_THE_NOISE * account.floor, _ROUNDING):
        return "as close as the noise allows"
    return "good" if tally.rmse < _GOOD * account.signal else "fair"


def _about_the_unexplained(item: Input, method: Method, tally: Tally, patch: Patch | None) -> str:
    share = tally.unexplained / tally.valid
    all_given = method.materials.held == method.m
    fix = "add its spectrum" if all_given else f"raise {flag('n_endmembers')}"
    if share > _POOR:
        cause = (
            f"Check that the spectra suit this scene, in material, scale and bands. If a material is missing, {fix}."
        )
    elif share > _POOR_IN_PLACES:
        cause = f"Unless the model is wrong for them, a material is missing there: {fix}."
    elif patch:
        cause = f"A material may be missing there. If it matters, {fix}."
    else:
        cause = "They are scattered, as glints, deep shadows and a sensor's faults are."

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
        return f"row {row}, column {column} of {labels_of(item.dates)[step]}"
    return f"row {row}, column {column}"
