"""Dates as products write them into their names and their metadata."""

import re
from contextlib import suppress
from datetime import date, datetime

_DAY = re.compile(r"(?<!\d)((?:19[789]|20\d)\d)([-_:]?)(\d\d)\2(\d\d)(?:\d{6})?(?!\d)")  # perhaps with a time after it
_DAY_OF_YEAR = re.compile(r"\.(20\d{5})T\d{6}")  # as HLS has it


def date_in(text: str) -> str | None:
    """The first day that the text names, in ISO 8601. A product's name has the day of its image before any other."""
    for year, _, month, day in _DAY.findall(text):
        with suppress(ValueError):
            return date(int(year), int(month), int(day)).isoformat()
    for year_and_day in _DAY_OF_YEAR.findall(text):
        with suppress(ValueError):
            return datetime.strptime(year_and_day, "%Y%j").date().isoformat()
    return None
