"""Whether spectra are of different materials, or some are only kinds or mixtures of the others."""

import math

import torch
from torch import Tensor

from .._math.scores import unit_length
from .._models import make_model
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

DISTINCT = math.radians(3.2)  # A material lies further off any mixture of the rest. The kinds of one lie closer.
SCALED = make_model("scaled")
_POWDER = make_model("hapke", illumination=True)


def least_apart(E: Tensor, X: Tensor) -> float:
    """The least angle between a spectrum and the mixtures of the others, in radians.

    A spectrum that is darker than the pixels X turns easily, and its angle counts for less.
    """
    m = len(E)
    angles = E.new_tensor([_angle_off(E[k], E[torch.arange(m) != k]) for k in range(m)])
    brightness = (E.norm(dim=1) / X.norm(dim=1).mean()).clamp(max=1)
    return float((angles * brightness.sqrt()).min())


def _angle_off(spectrum: Tensor, others: Tensor) -> float:
    """From the nearest mixture at any brightness, side by side or as a powder."""
    norm = spectrum.norm().clamp(min=1e-12)
    problems = Problem(SCALED, spectrum[None], unit_length(others) * norm), Problem(_POWDER, spectrum[None], others)
    return min(float(solve_pixels(problem, steps=30, tol=1e-4).loss.sqrt() / norm) for problem in problems)
