"""The fit step: ways to learn from a sample of pixels, one to a file. They know nothing of paths or tiles."""

from .._models import Physics
from .base import Method
from .blind.method import Blind, BlindlyBlended
from .calibrated import Calibrated
from .cover import Cover
from .features import Features
from .known.method import Blended, Known
from .paper import PapersDescent
from .records import Bands, Given, Options

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Known, Blended, Blind, BlindlyBlended, PapersDescent, Cover, Calibrated, Features)
}


def make_method(options: Options, model: Physics, bands: Bands, given: Given) -> Method:
    """The method that the options name, unfitted. For "auto", what is given decides."""
    name = options.method
    if given.calibration is not None:
        name = Calibrated.name
    elif name == "auto" and not given.is_complete:
        name = BlindlyBlended.name if options.leaves_model_open else Blind.name
    elif name == "auto":
        name = Blended.name if options.chooses_model or options.leaves_model_open else Known.name
    return METHODS[name](options, model, bands)
