"""How a run ended."""

from enum import Enum


class Status(Enum):
    """Why a solver stopped. A result's `message` says what to change, if anything."""

    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    MAX_STEPS = "max_steps"
