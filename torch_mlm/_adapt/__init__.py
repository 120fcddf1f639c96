"""`adapt=True`: turning given reflectances into the albedos that a scene asks for. See docs/methods.md."""

from .account import Adaptation
from .albedos import Albedos
from .blind import adapt_found
from .fit import adapt_spectra, promises_better_fit

__all__ = ["Adaptation", "Albedos", "adapt_found", "adapt_spectra", "promises_better_fit"]
