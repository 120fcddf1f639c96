"""The result of a stack of dates, taken apart into one result to each."""

import copy
from collections import Counter

from ._result import Result, arrays_of, assemble, axes_of, manifest_of


def split_by_date(result: Result) -> dict[str, Result]:
    """By labels that can name a folder, or empty if it is no stack. The arrays are views of the whole's."""
    dates = result.record["inferred"].get("dates")
    if not dates:
        return {}
    return {label: _one_date(result, step) for step, label in enumerate(labels_of(dates))}


def labels_of(dates: list[str | None]) -> list[str]:
    """A date's day, or its number in the stack too where days do not tell them apart."""
    days = [date[:10] if date else "image" for date in dates]
    counts = Counter(days)
    return [day if counts[day] == 1 else f"{day}_{number}" for number, day in enumerate(days, 1)]


def _one_date(result: Result, step: int) -> Result:
    manifest = manifest_of(result)
    inferred = manifest["inferred"] = copy.copy(manifest["inferred"])
    inferred["date"] = inferred.pop("dates")[step]
    inferred["shape"] = inferred["shape"][1:]
    del inferred["mean_abundances"]
    axes = axes_of(result)
    arrays = arrays_of(result)
    return assemble(
        {name: arrays[name][step] if "..." in axes.get(name, ()) else arrays[name] for name in arrays}, manifest
    )
