"""From a tile's pixels to its maps."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.pixels import Fit, Problem, solve_pixels
from .._math.hapke import to_reflectance
from .._optim.spatial import HALO, Field, Prior, choose_prior, differences, smooth
from .._optim.uncertainty import Noise, assess
from .inputs import Input
from .job import Job
from .learn import Learned


class Fitter:
    def __init__(self, job: Job, learned: Learned) -> None:
        self.job, self.settings, self.learned = job, job.settings, learned
        self.E, self.m = job.working(learned.E), len(learned.E)
        self.bounds, self.tile_pixels = job.bounds(self.m), job.tile_pixels(self.m)
        self.noise = None
        if learned.variances is not None and learned.misfit is not None:
            self.noise = Noise(learned.variances.to(job.device), learned.misfit.to(job.device))
        self._kept: tuple[Input, range, Field] | None = None

    def tails(self) -> dict[str, tuple[int, ...]]:
        """The maps' names, and their shapes at one pixel."""
        m = self.m
        tails: dict[str, tuple[int, ...]] = {"abundances": (m,), "probability": (), "rmse": ()}
        if self.settings.illumination:
            tails["illumination"] = ()
        if self.settings.uncertainty:
            tails |= {"abundances_std": (m,), "abundances_interval": (m, 2), "scattering_p_value": ()}
            tails |= {"probability_std": (), "probability_interval": (2,)}
        return tails

    def _solve(self, X: Tensor, curvature: bool = False, at: Tensor | None = None) -> Fit:
        """The optimum, or the fit `at` given unknowns."""
        settings, limits = self.settings, dict[str, Any](steps=0) if at is not None else {}
        if (
            at is None and not self.job.blind
        ):  # In a blind run these two limit the search, and the pixels are always solved.
            limits = {name: v for name, v in (("steps", settings.max_steps), ("tol", settings.tol)) if v is not None}
        weights = self.noise.weights if self.noise and settings.weight_bands else None
        return solve_pixels(Problem(X, self.E, weights), self.bounds, at, curvature=curvature, **limits)

    def maps(self, reflectance: Tensor, z: Tensor | None) -> dict[str, Tensor]:
        """Of usable pixels, whose unknowns z are solved for unless they are given."""
        X, m, hapke = self.job.working(reflectance), self.m, self.settings.hapke
        z = (self._solve(X).z if z is None else z.to(X.device)).to(X.dtype).double()
        if hapke is None:
            squares = solve_pixels(Problem(X, self.E), self.bounds, z, steps=0).loss
        else:
            albedo = z[:, :m] @ self.E * (z[:, m + 1 :] if self.settings.illumination else 1)
            squares = (to_reflectance(albedo, hapke) - reflectance.to(X.device)).square().sum(1)
        maps = {"abundances": z[:, :m], "probability": z[:, m], "rmse": (squares / X.shape[1]).sqrt()}
        if self.settings.illumination:
            maps["illumination"] = z[:, m + 1]
        if self.settings.uncertainty and self.noise:
            drift = None if self.learned.drift is None else self.learned.drift.to(X.device)
            maps |= assess(X, self.E, z, self.bounds, self.noise, drift, self.settings.confidence)
        return maps

    def strips(self, item: Input) -> list[range]:
        """The rows that are smoothed together. They depend on neither the budget nor the ranks, so no result does."""
        height = min(max(2_500_000 // (item.columns * self.bounds.shape[1] ** 2), 64), 256)
        return [range(start, min(start + height, item.rows)) for start in range(0, item.rows, height)]

    def _field(self, item: Input, rows: range, around: Tensor | None = None) -> Field:
        """Each pixel's own fit, round its optimum by default."""
        assert self.noise is not None
        if self._kept and self._kept[:2] == (item, rows):
            field, self._kept = self._kept[2], None
            return field
        k, n, self._kept = self.bounds.shape[1], len(rows) * item.columns, None
        z, H, g = (self.E.new_zeros(n, *tail) for tail in ((k,), (k, k), (k,)))
        valid = torch.zeros(n, dtype=torch.bool, device=z.device)
        variance = 1.0 if self.settings.weight_bands else float(self.noise.variances.mean() * self.noise.misfit)
        for part in item.tiles(rows, self.tile_pixels):
            tile = item.read(part)
            at = torch.from_numpy(tile.valid.nonzero()[0] + (part.start - rows.start) * item.columns).to(z.device)
            fit = self._solve(self.job.working(tile.X), True, None if around is None else around.flatten(0, 1)[at])
            z[at], H[at], g[at], valid[at] = fit.z, fit.H / variance, fit.g / variance, True
        z, H, g, valid = (t.unflatten(0, (len(rows), item.columns)) for t in (z, H, g, valid))
        return Field(z, H, g, valid, self.bounds, self.m)

    def choose_prior(self) -> Tensor:
        """From the middles of a few strips, each measured by the rank that owns it."""
        ranks, every = (
            self.job.ranks,
            [(item, i) for item in self.job.inputs.good for i in range(len(self.strips(item)))],
        )
        picked, found = every[len(every) // 8 :: -(-len(every) // 4)], []

        def measure(item: Input, i: int) -> list[dict[tuple[int, int], Tensor]]:
            if i not in ranks.share(len(strips := self.strips(item))):
                return []
            margin = 0 if len(strips) == 1 else max(len(strips[i]) - max(32, 10_000 // item.columns), 0) // 2
            field = self._field(item, rows := range(strips[i].start + margin, strips[i].stop - margin))
            self._kept = item, rows, field  # A small image is measured whole, and need not be solved again.
            return [{key: values.cpu() for key, values in differences(field).items()}]

        for item, i in picked:
            parts = self.job.inputs.attempt(item, lambda item=item, i=i: ranks.each(lambda: measure(item, i)))  # type: ignore[misc]
            found += [sample for part in parts or [] for sample in part]
        if not found:
            raise ValueError(f"No part of the cubes could be read. {next(iter(self.job.inputs.failed.values()))}")
        return torch.stack(choose_prior(found, self.m, self.settings.smoothness))

    def smoothed(self, item: Input, strip: range) -> Tensor:
        """z (pixels, k) of a strip, which is solved with a halo of its neighbours' rows."""
        assert self.learned.prior is not None
        first = max(strip.start - HALO, 0)
        rows = range(first, min(strip.stop + HALO, item.rows))
        z = smooth(lambda around: self._field(item, rows, around), Prior(*self.learned.prior))
        return z[strip.start - first : strip.stop - first].flatten(0, 1)
