"""Prints the tables of docs/benchmarks.md. Every ratio is measured within the run."""

import os
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy_reference
import torch
import transcription
from formulas import Quadratic
from measure import fresh_processes, growth, ms, race
from public_data import real, synthetic, truth, usgs
from scaling import large
from start_up import commands
from tables import main, table

from torch_mlm import (
    MultilinearMixture,
    ProjectedBCD,
    fcls,
    make_scene,
    mix,
    unmix,
    vca,
)
from torch_mlm._models.projections import project_abundances
from torch_mlm.nn import UnmixingLayer


def start(m, pixels=10_000):
    """The paper's scene and the paper's start: X, E, A and P in float64."""
    X = synthetic(n_endmembers=m, shape=(pixels,)).cube
    E = vca(X, m).clip(0, 1)
    return X, E, fcls(X, E), np.zeros(len(X))


def stepper(X, E, A, P, **options):
    return ProjectedBCD(MultilinearMixture(E.astype("f4"), A, P), X.astype("f4"), **options).step


def sweep(options):
    def row(m):
        state = start(m)
        works = partial(transcription.sweep, *state), stepper(*state, fused=False), stepper(*state)
        return m, *map(ms, race(*works, rounds=20, burst=5, summary=min))

    header = ["endmembers", "numpy", "plain torch", "compiled"]
    table("One sweep, 10,000 pixels × 224 bands: best of 100", header, map(row, (4, 14)))


def known(options):
    import spams

    def in_plain_torch(work):
        with patch.dict(os.environ, TORCH_MLM_BACKEND="torch"):
            work()

    def row(m, pixels):
        E, cells = usgs()[np.random.default_rng(0).permutation(498)[:m]], [m]
        if m == 3:
            E, cells = truth("transects").endmembers.astype(float), ["3, in six bands"]
        for model in ("linear", "multilinear"):
            X = make_scene(endmembers=E[:14], shape=(pixels,), model=model).cube
            peer = partial(
                spams.decompSimplex, X.T, np.asfortranarray(E.T), computeXtX=True, numThreads=torch.get_num_threads()
            )
            ours = partial(unmix, X, endmembers=E, model=model)
            also = [partial(in_plain_torch, ours)] if model == "multilinear" and m <= 62 else []
            theirs, *times = race(peer, ours, *also, rounds=5)
            cells += [f"{pixels / theirs:,.0f}", *(f"{time / theirs:.2f}" for time in times)]
        return cells + [""] * (6 - len(cells))

    header = ["spectra", "SPAMS, linear scene", "linear", "SPAMS, multilinear scene", "multilinear", "in plain torch"]
    table(
        "Known spectra: SPAMS' pixels per second, and the time of `unmix` over its",
        header,
        map(row, (3, 4, 14, 62, 240, 498), (300_000, 200_000, 50_000, 8000, 4000, 2000)),
    )


def own_model(options):
    scene = synthetic(shape=(20_000,), model=Quadratic())
    X, E = scene.cube, scene.endmembers
    times = race(
        partial(unmix, X, endmembers=E, model=Quadratic()),
        lambda: [
            scipy_reference.solve_any(x, lambda a, b: a @ E + b * (a @ E) ** 2, 4, [(-1, 1)], [0]) for x in X[:200]
        ],
    )
    ours, theirs = np.divide((len(X), 200), times)
    table(
        "A user's model: pixels per second",
        ["`unmix`", "a loop over SLSQP", "ratio"],
        [[f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.0f}×"]],
    )


def other_models(options):
    jasper = real("Jasper Ridge")
    purest = np.array([jasper.cube[jasper.abundances[..., k] > 0.95].mean(0) for k in range(4)])
    paper = synthetic(shape=(20_000,))

    def row(name, cube, E):
        usual, *others = race(*(partial(unmix, cube, endmembers=E, **one) for one in settings.values()), rounds=3)
        return name, ms(usual), *(f"{time / usual:.1f}×" for time in others)

    settings = {name: {"model": name} for name in ("multilinear", "ppnm", "hapke")}
    settings |= {"adapt": {"model": "multilinear", "adapt": True}, "the default": {}}
    rows = [row("the paper's, 20,000 pixels", paper.cube, paper.endmembers), row("Jasper Ridge", jasper.cube, purest)]
    table("Other models, over the multilinear one's time", ["scene", *settings], rows)


def blind(options):
    cubes = {"the paper's": (synthetic().cube, 4), "Samson": (real("Samson").cube, 3)}
    cubes["Jasper Ridge"] = real("Jasper Ridge").cube, 4
    rows = ([name, ms(*race(partial(unmix, *case), rounds=3))] for name, case in cubes.items())
    table("Blind runs", ["scene", "time"], rows)


def gpu(options):
    """With `--device cpu --pixels 20000` it tries itself out."""
    if options.device == "cuda" and not torch.cuda.is_available():
        return print("\nSkipped: there is no GPU.")
    scene = synthetic(shape=(10_000,))
    cube, spectra = (
        torch.tensor(scene.cube).float().repeat(options.pixels // 10_000, 1),
        torch.tensor(scene.endmembers).float(),
    )

    def works(device):
        X, E = cube.to(device), spectra.to(device, copy=True).requires_grad_()
        step = ProjectedBCD(MultilinearMixture(E, X.new_full((len(X), 4), 0.25)), X).step
        return {
            "one read of the cube": lambda: X.sum(),
            "a sweep": step,
            "known spectra": lambda: unmix(X, endmembers=E.detach(), model="multilinear", memory="20GB").rmse.sum(),
            "the layer, forward and backward": lambda: torch.autograd.grad(UnmixingLayer()(X, E)[0].square().sum(), E)[
                0
            ].sum(),
        }

    host, device = works("cpu"), works(options.device)
    times = {name: race(*(lambda w=side[name]: float(w()) for side in (host, device)), rounds=3) for name in host}
    read = times["one read of the cube"][1]
    rows = ([name, ms(cpu), ms(own), f"{cpu / own:.1f}×", f"{own / read:.1f}"] for name, (cpu, own) in times.items())
    table(f"{len(cube):,} pixels on {options.device}", ["work", "fused CPU", "device", "speed-up", "in reads"], rows)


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
    cases = [(True, 200), (False, 50)]
    rows = (
        ["`UnmixingLayer`" if implicit else "unrolled", steps, *fresh_processes(_layer_case, (implicit, steps))[0]]
        for implicit, steps in cases
    )
    header = ["method", "most steps", "forward", "backward", "peak memory", "reconstruction RMSE"]
    table("Gradients through the solve, 4,096 pixels", header, rows)


if __name__ == "__main__":
    sections = [commands, large, known, other_models, blind, own_model, sweep, layer, gpu]
    main(__doc__, sections, gigabytes=0.5, device="cuda", pixels=10**6)
