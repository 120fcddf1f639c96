"""Each pixel's next step from a point: to the constrained minimum of its loss's expansion there."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import is_host, tile_rows
from .expansion import expand, full_gradient
from .problem import Problem
from .programmes import minimise

_FEW = 24  # Up to so many spectra, every step weighs them all.
NEWCOMERS = 10  # Among more, it weighs those that the pixel holds, and so many that its gradient favours.
LONGEST_LOG_STEP = 3.0  # The light changes by a factor of 20 at most, or it could vanish in one step.
_FINEST_BY_DIFFERENCES = 1e-13  # A lower tolerance needs exact derivatives.


class _NextStep(NamedTuple):
    loss: Tensor  # (n,), at the point
    gradient: Tensor  # (k, n), of half the loss
    target: Tensor  # (k, n)
    is_exact: Tensor  # (n,): whether the target is the minimum, or only on the way there


def holds_few(problem: Problem, bounds: Tensor) -> bool:
    """Whether each pixel will hold only a few of many spectra, so that a step need not weigh them all."""
    shares_spectra = problem.E.shape[:-2].numel() == 1
    is_plain = problem.model.traits.post_nonlinear and shares_spectra and problem.price is None
    return problem.m > _FEW and is_plain and not bounds[0, : problem.m].any()


class Chart:
    """The coordinates in which steps are taken. A point is (k, n). `bounds` (2, k) are on the CPU.

    They are the unknowns themselves, except under the multilinear model. As a pixel darkens, its abundances and its
    illumination s follow a curve in p. In −log(1 − p) and log s, that valley is nearly straight.
    """

    def __init__(self, problem: Problem, bounds: Tensor, like: Tensor) -> None:
        traits = problem.model.traits
        self.dimmers = 1 + traits.illuminated if traits.bounces else 0  # So many unknowns are taken as logarithms.
        self.logs = slice(problem.m, problem.m + self.dimmers)
        self.holds_few = holds_few(problem, bounds)
        self._signs = like.new_tensor([[-1.0], [1.0]])[: self.dimmers]
        self._offsets = like.new_tensor([[1.0], [0.0]])[: self.dimmers]
        self._bounds = bounds.to(like.dtype).to(like.device)
        self.lower, self.upper = self.point_of(self._bounds).unsqueeze(2).unbind(1)

    def light(self, point: Tensor) -> Tensor:
        """1 − p and s, which are also the derivatives of p and s by their coordinates."""
        return torch.exp(self._signs * point[self.logs])

    def point_of(self, z: Tensor) -> Tensor:
        point = z.T.clone()
        if not self.dimmers:
            return point
        light = (self._offsets + self._signs * point[self.logs]).clamp(min=torch.finfo(z.dtype).eps)
        point[self.logs] = self._signs * light.log()
        return point

    def unknowns_at(self, point: Tensor) -> Tensor:
        """(n, k). A point that is on a bound gives exactly that bound."""
        if not self.dimmers:
            return point.T.clone()
        logs = self.logs
        lowest, highest = self._bounds[:, logs, None]
        values = (self._signs * (self.light(point) - self._offsets)).where(point[logs] > self.lower[logs], lowest)
        z = point.T.clone()
        z[:, logs] = values.where(point[logs] < self.upper[logs], highest).T
        return z


class Steps:
    """For one problem, whose pixels begin at the unknowns `start` (n, k) and are to meet the tolerance `tol`."""

    def __init__(self, problem: Problem, chart: Chart, start: Tensor, tol: float) -> None:
        self.problem = problem
        self.chart = chart
        self.m = problem.m
        self.most_at_start = int((start[:, : self.m] > 0).sum(1).max()) if chart.holds_few else None
        is_double = start.dtype == torch.float64
        self.roughly = not problem.model.traits.built_in and is_double and tol > _FINEST_BY_DIFFERENCES

    def propose(self, pixels: Tensor, point: Tensor, turn: int) -> _NextStep:
        """For the pixels with these rising numbers, in runs whose matrices fit the cache."""
        k, n = point.shape
        count, bands = self.problem.X.shape
        weighed = self._most_weighed(point, turn)
        values_per_pixel = max(bands, (k - self.m + weighed + 1) ** 2, weighed * bands // 2 * self.chart.holds_few)
        runs = []
        for run in tile_rows(n, values_per_pixel * point.element_size() // 8, point.device):
            part = self.problem.rows(run if n == count else pixels[run]).to(point.dtype)
            runs.append(self._propose(part, point[:, run], weighed, turn))
        return runs[0] if len(runs) == 1 else _NextStep(*(torch.cat(parts, -1) for parts in zip(*runs, strict=True)))

    def _most_weighed(self, point: Tensor, turn: int) -> int:
        """Of the spectra. An accelerator is not asked how many its pixels hold."""
        if self.most_at_start is None:
            return self.m
        if is_host(point.device):
            return min(int((point[: self.m] > 0).sum(0).max()) + NEWCOMERS, self.m)
        return min(self.most_at_start + NEWCOMERS * (turn + 1), self.m)

    def _propose(self, problem: Problem, point: Tensor, weighed: int, turn: int) -> _NextStep:
        m, chart = self.m, self.chart
        z = chart.unknowns_at(point).contiguous()
        lower, upper = chart.lower.repeat(1, len(z)), chart.upper.repeat(1, len(z))
        lower[chart.logs].clamp_(min=point[chart.logs] - LONGEST_LOG_STEP)
        upper[chart.logs].clamp_(max=point[chart.logs] + LONGEST_LOG_STEP)
        if problem.allowed is not None:
            upper[:m].masked_fill_(~problem.allowed.T, 0)
        light = chart.light(point)
        if not chart.holds_few:
            return self._minimise(problem, z, light, torch.stack([point, lower, upper]), turn)

        by_abundances = full_gradient(problem, z)
        spectra, counts = _favoured(problem, z[:, :m], by_abundances, weighed)
        columns = torch.cat([spectra, torch.arange(m, len(point), device=z.device).expand(len(z), -1)], 1)
        box = torch.stack([point, lower, upper]).gather(1, columns.T.expand(3, -1, -1))
        box[2, :weighed].masked_fill_(~counts.T, 0)
        few = self._minimise(problem._replace(E=problem.E[spectra]), z.gather(1, columns), light, box, turn)
        gradient = torch.cat([by_abundances.T, few.gradient[weighed:]])
        return few._replace(gradient=gradient, target=point.scatter(0, columns.T, few.target))

    def _minimise(self, problem: Problem, z: Tensor, light: Tensor, box: Tensor, turn: int) -> _NextStep:
        """`box` (3, k, n) holds the point and its bounds."""
        k = z.shape[1]
        logs = slice(problem.m, problem.m + len(light))
        products = expand(problem, z, steering=True, roughly=self.roughly)
        products[logs] *= light.unsqueeze(1)
        products[:, logs] *= light
        # The first steps may have to fix or free every variable. Later ones change few.
        rounds = None if is_host(z.device) else 2 * k if turn < 2 else 3 + k // 3
        point, lower, upper = box
        gradient = products[k, :k].clone()
        gradient[: problem.m] -= (gradient * point)[: problem.m].sum(0)  # Or it would magnify the sum's rounding.
        target, is_exact = minimise(products[:k, :k], gradient, point, lower, upper, problem.m, rounds)
        return _NextStep(products[k, k].clone(), gradient, target, is_exact)


def _favoured(problem: Problem, A: Tensor, gradient: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """(n, width): the rows of the library that a pixel's step weighs, and which count. The rest only fill its row."""
    held = A > 0
    gain = (-gradient).nan_to_num(0).masked_fill(held, torch.inf)
    if problem.allowed is not None:
        gain.masked_fill_(~problem.allowed, -torch.inf)
    wanted = held.sum(1, keepdim=True) + NEWCOMERS
    return gain.topk(width).indices, torch.arange(width, device=A.device) < wanted
