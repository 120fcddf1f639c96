"""A dark material, such as water, found by its numbers.

A black pixel costs P nothing, so no misfit betrays such a material. But scattering and shade darken pixels by all
degrees, whereas a dark material leaves a heap of pixels, with few between it and the rest of the scene.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .base import Task
from .screening import FEW_PIXELS
from .survey import quick_fit

_BRIGHT = 0.9  # The quantile of brightness that stands for the scene's.
_LEVELS = (0.025, 0.05, 0.1)  # Of that brightness. A brighter material has a shape that the finders see.
_LEAST_SHARE = 0.03  # Of the pixels. A smaller heap is not worth an endmember.
_STEEPNESS = 4.0  # A heap has so many times the pixels that are up to twice as bright. An even spread has as many.
_NEEDED = 10.0  # An endmember is not given up if the misfit's strongest variance would grow by this factor.


class Heap(NamedTuple):
    spectrum: Tensor  # (1, bands), the mean of its pixels
    others: Tensor  # the pixels outside it
    share: float  # of all the pixels


def dark_heap(pixels: Tensor) -> Heap | None:
    """The heap of nearly black pixels, if there is one."""
    lit = pixels.amax(1) > 0  # The rest fill a border.
    brightness = pixels.mean(1)
    if lit.sum() < FEW_PIXELS:
        return None
    for level in _LEVELS:
        limit = level * brightness[lit].quantile(_BRIGHT)
        inside = lit & (brightness < limit)
        beside = lit & ~inside & (brightness < 2 * limit)
        share = float(inside.sum() / lit.sum())
        if share >= _LEAST_SHARE and inside.sum() >= _STEEPNESS * beside.sum():
            return Heap(pixels[inside].double().mean(0, keepdim=True).clamp(0, 1), pixels[~inside], share)
    return None


def dark_material(pixels: Tensor, task: Task) -> Heap | None:
    """The heap, if it is to have an endmember.

    It has none if the bright pixels need them all. It is then a patch that scatters nearly all its light away, or a
    material that is mixed throughout the scene, and the finders deal with both.
    """
    if task.m <= max(len(task.given), 1):
        return None
    heap = dark_heap(pixels)
    if heap is None:
        return None
    brightest = heap.others.mean(1).quantile(_BRIGHT)
    if (task.given.mean(1) < max(_LEVELS) * brightest).any():
        return None
    fewer, whole = (_strongest_misfit(heap.others, task, m) for m in (task.m - 1, task.m))
    return heap if fewer < _NEEDED * whole else None


def _strongest_misfit(pixels: Tensor, task: Task, m: int) -> float:
    generator = torch.Generator().manual_seed(task.generator.initial_seed())  # The search's own draws stay as they are.
    affine = quick_fit(pixels, task._replace(m=m, generator=generator)).without_outliers()
    return affine.strongest + affine.least_variance
