"""Spectra from wherever a user has them, on the bands of a cube."""
