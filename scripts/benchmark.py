"""Prints the tables of docs/benchmarks.md. Every ratio is measured within the run."""

from functools import partial

import numpy as np
import scaling
import scipy_reference
import torch
import transcription
from measure import fresh_processes, growth, ms, peak_work, race
from public_data import real, synthetic
from tables import main, table

from torch_mlm import MultilinearMixture, ProjectedBCD, fcls, mix, unmix, vca
from torch_mlm._math.projections import project_abundances
from torch_mlm.nn import UnmixingLayer


def start(m, pixels=10_000):
    """The paper's scene and the paper's start: X, E, A and P in float64."""
    X = synthetic(n_endmembers=m, shape=(pixels,)).cube
    E = vca(X, m).clip(0, 1)
    return X, E, fcls(X, E), np.zeros(len(X))


def stepper(X, E, A, P, **options):
    return ProjectedBCD(MultilinearMixture(E.astype("f4"), A, P), X.astype("f4"), **options).step


def numpy_sweep(m=4):
    return partial(transcription.sweep, *start(m))


def sweep(options):
    def row(m):
        state = start(m)
        works = numpy_sweep(m), stepper(*state, fused=False), stepper(*state), peak_work
        times = race(*works, rounds=20, burst=5, summary=lambda found: np.quantile(found, [0, 0.5]))
        (plain, twin, fused, bare), medians = np.transpose(times)
        # Per value: two blends, two gradients and two sets of pair products at 2 each, and 25 on the value itself.
        rate, peak = (8 * m + 2 * m * (m + 1) + 25) * state[0].size / fused, peak_work() / bare
        share = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s, {rate / peak:.0%}"
        return m, ms(plain), ms(twin), ms(fused), f"{plain / fused:.1f}× ({medians[0] / medians[2]:.1f}×)", share

    header = ["endmembers", "numpy", "torch twin", "fused", "numpy over fused (by medians)", "share of the peak"]
    table("One sweep, 10,000 pixels × 224 bands: best of 100", header, map(row, (4, 14)))


def _solver_memory(through_unmix):
    X, E, A, P = (values.astype("f4") for values in start(4, 200_000))

    def work(n):
        if through_unmix:
            return unmix(X[:n], 4, method="bcd", max_steps=5)
        return ProjectedBCD(MultilinearMixture(E, A[:n], P[:n]), X[:n]).step()

    work(500)
    return growth(lambda: work(len(X))) / X.nbytes


def sweeps(options):
    def rows():
        state, steps = start(4), 500
        step, cube = stepper(*state), state[0].astype("f4")
        whole = partial(unmix, cube, 4, method="bcd", max_steps=steps, tol=0)
        bare, through = race(lambda: [step() for _ in range(steps)], whole)
        yield f"time of `unmix` over the bare loop's, {steps} sweeps, set-up included", f"{through / bare:.2f}×"
        small, large = race(step, stepper(*start(4, 100_000)), rounds=15, burst=10)
        yield "time of a sweep, 100,000 pixels over 10,000", f"{large / small:.1f}×"
        for name, through_unmix in (("`ProjectedBCD` and its model", False), ("`unmix`", True)):
            yield f"memory added by {name}, in cubes", f"{fresh_processes(_solver_memory, (through_unmix,))[0]:.2f}"

    table("The paper's solver", ["measure", "value"], rows())


def blind(options):
    def row(name, cubes, m):
        works = (partial(unmix, cube, m) for cube in cubes)
        unit, *times = race(numpy_sweep(), *works, rounds=3)
        return name, ms(np.median(times)), f"{np.median(times) / unit:.0f} ({max(times) / unit:.0f})"

    def rows():
        yield row("the paper's, 10 seeds", [synthetic(seed=seed).cube for seed in range(10)], 4)
        yield row(
            "the paper's with 100,000 pixels, 5 seeds", [synthetic(seed=s, shape=(10**5,)).cube for s in range(5)], 4
        )
        yield row("Samson", [real("Samson").cube], 3)
        yield row("Jasper Ridge", [real("Jasper Ridge").cube], 4)

    table("Blind `unmix`", ["scene", "time", "in numpy sweeps: median (worst)"], rows())


def known(options):
    from cvxopt import solvers
    from pysptools.abundance_maps.amaps import FCLS

    solvers.options["show_progress"] = False
    scene = synthetic(shape=(10_000,))
    X, E = scene.cube, scene.endmembers
    works = {
        "`unmix`": (len(X), partial(unmix, X, endmembers=E)),
        "a loop over SLSQP": (200, lambda: [scipy_reference.solve(x, E) for x in X[:200]]),
        "pysptools' linear FCLS": (200, partial(FCLS, X[:200], E)),
    }
    counts, runs = zip(*works.values(), strict=True)
    rates = np.divide(counts, race(*runs))
    excess = max(
        ours**2 * X.shape[1] / theirs - 1 for ours, (_, theirs) in zip(runs[0]().rmse, runs[1](), strict=False)
    )
    rows = ([name, f"{rate:,.0f}", f"{rates[0] / rate:.0f}×"] for name, rate in zip(works, rates, strict=True))
    table("Known spectra, 4 endmembers", ["solver", "pixels per second", "`unmix` over it"], rows)
    print(f"\nNo pixel's squared error is above SLSQP's by more than {max(excess, 0):.0e} of it.")


def extras(options):
    def row(side, is_blind):
        scene = synthetic("30 dB", shape=(side, side), layout="smooth")
        solve = partial(unmix, scene.cube, 4, endmembers=None if is_blind else scene.endmembers)
        plain, *others = race(solve, partial(solve, smoothness="auto"), partial(solve, uncertainty=True), rounds=5)
        return (
            f"{side} × {side}, {'blind' if is_blind else 'known spectra'}",
            ms(plain),
            *(f"{ms(other)}, {other / plain:.1f}×" for other in others),
        )

    header = ["image", "plain", 'with `smoothness="auto"`', "with `uncertainty=True`"]
    table("Smoothness and uncertainty", header, map(row, (100, 316, 100), (False, False, True)))


def unrolled(X, E, steps):
    """The cheapest thing to unroll: the paper's updates of A and P, in plain differentiable torch."""
    A, P = X.new_full((len(X), len(E)), 1 / len(E)), X.new_zeros(len(X), 1)
    pairs = (E.unsqueeze(1) * E).flatten(0, 1)
    for _ in range(steps):
        w = 1 - P * (1 - X)
        A = project_abundances(A - (w * (w * (A @ E) - X)) @ E.T / (w.square() @ pairs.T).norm(dim=1, keepdim=True))
        y = A @ E
        v = y * (1 - X)
        P = ((v * (y - X)).sum(1, keepdim=True) / v.square().sum(1, keepdim=True)).clamp(0, 1)
    return A, P.squeeze(1)


def _layer_case(implicit, steps):
    scene = synthetic(shape=(4096,))
    X, E = (torch.tensor(values, dtype=torch.float32, requires_grad=True) for values in (scene.cube, scene.endmembers))
    solve = UnmixingLayer(max_steps=steps) if implicit else partial(unrolled, steps=steps)

    def forward(n=None):
        A, P = solve(X[:n], E)
        return A.square().sum() + P.sum()

    forward(64).backward()
    memory, loss = growth(lambda: forward().backward()), forward()
    times = race(forward, lambda: torch.autograd.grad(loss, (X, E), retain_graph=True), rounds=5, burst=2)
    error = float((mix(E, *solve(X, E)) - X).detach().square().mean().sqrt())
    return *map(ms, times), f"{memory / 1e6:.0f} MB", f"{error:.4f}"


def layer(options):
    cases = [(True, 10), (True, 200), (False, 10), (False, 50)]
    rows = (
        ["`UnmixingLayer`" if implicit else "unrolled", steps, *fresh_processes(_layer_case, (implicit, steps))[0]]
        for implicit, steps in cases
    )
    header = ["method", "most steps", "forward", "backward", "peak memory", "reconstruction RMSE"]
    table("Gradients through the solve, 4,096 pixels", header, rows)


if __name__ == "__main__":
    large = [scaling.reading, scaling.streaming, scaling.materials, scaling.ranks]
    main(__doc__, [sweep, sweeps, blind, known, extras, layer, *large])
