"""`calibrate`: read the measured samples, choose the physics that suits them, and learn what it still gets wrong."""

from .api import calibrate

__all__ = ["calibrate"]
