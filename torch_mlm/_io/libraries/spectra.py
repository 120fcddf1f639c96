"""Moved to `_io.spectra.base`."""

from ..spectra.base import Hint  # noqa: F401
