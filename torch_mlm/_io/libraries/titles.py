"""Moved to `_io.spectra.titles`."""

from ..spectra.titles import TOTAL  # noqa: F401
from ..table import is_number  # noqa: F401
