"""What `calibrate` learns, and its file. docs/calibration.md describes both."""

from .correction import Correction
from .record import Calibration, as_calibration, calibration_content, calibration_from, weigh

__all__ = ["Calibration", "Correction", "as_calibration", "calibration_content", "calibration_from", "weigh"]
