"""Spectra from wherever a user has them, on the bands of a cube."""

from ..spectra import read_spectra  # noqa: F401
