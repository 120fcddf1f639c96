"""Prints the tables of docs/accuracy.md."""

from types import SimpleNamespace

import numpy as np
import public_data
from blind_bed import finders
from boards import default, windows
from field_plots import field_plots, weighed
from mineral_scenes import minerals
from other_scenes import classes, faults, libraries
from public_data import real, rms, synthetic, truth
from tables import main, table
from traced_scenes import measures

from torch_mlm import make_scene, score, unmix
from torch_mlm._common.geometry import angles, brightness_shares, match
from torch_mlm._common.tensors import as_tensor

REAL = ("Samson", "Jasper Ridge")


def order(result, scene):
    return match(as_tensor(result.endmembers), as_tensor(scene.endmembers))[0]


def share_rmse(result, scene):
    shares = brightness_shares(as_tensor(result.endmembers), as_tensor(result.abundances)).detach().numpy()
    return rms(shares[..., order(result, scene)] - scene.abundances)


def abundance_rmse(result, scene):
    return rms(result.abundances[..., order(result, scene)] - scene.abundances)


def angles_to(result, scene):
    return angles(as_tensor(result.endmembers[order(result, scene)]), as_tensor(scene.endmembers)).rad2deg().numpy()


def inside(truth, interval):
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def coverage(result, scene):
    """Of A and of P: over all pixels, and over the darkest tenth."""
    brightness = scene.cube.mean(-1)
    dark = brightness <= np.quantile(brightness, 0.1)
    A = inside(scene.abundances, result.abundances_interval[..., order(result, scene), :])
    P = inside(scene.probability, result.probability_interval)
    return [A.mean(), A[dark].mean(), P.mean(), P[dark].mean()]


def known(scene, **settings):
    return unmix(scene.cube, endmembers=scene.endmembers, **settings)


def error_of_a(result, scene):
    return score(result, scene)["nmse_abundances"]


def named_models(options):
    errors = measures()
    titles = ["traced, own spectra", "traced, the image's", "clay", "RELAB", "transects", "hysu"]
    models = {"multilinear, with `adapt`": {"model": "multilinear", "adapt": True}, "hapke": {"model": "hapke"}}
    rows = ([name, *(f"{errors[title](**settings):.3f}" for title in titles)] for name, settings in models.items())
    table("Named models", ["model", *titles], rows)


def blind(options):
    def measure(scene, seed):
        found = score(unmix(scene.cube, len(scene.endmembers), seed=seed), scene)
        return found["sam"], found["nmse_abundances"], found["nmse_abundances"] - error_of_a(known(scene), scene)

    def row(name):
        found = np.array([measure(synthetic(name, seed), seed) for seed in range(options.seeds // 2)])
        sam, A, gap = np.median(found, 0)
        return name, f"{sam:.2f}°", f"{(found[:, 0] < 0.5).sum()} of {len(found)}", f"{A:.1f} ({gap:+.2f})"

    header = ["scene", "SAM", "under 0.5°", "NMSE A (over the true E's)"]
    table("Blind, synthetic: medians", header, map(row, public_data.SCENES))


def counts(options):
    def row(m):
        return m, sum(len(unmix(synthetic(seed=100 * m + s, n_endmembers=m).cube).endmembers) == m for s in range(5))

    table("Counts", ["materials", "right, of 5"], map(row, range(3, 7)))
    scenes = {name: real(name) for name in (*REAL, "Cuprite")}
    scenes |= {name: truth(name) for name in ("hysu", "gulfport", "sand", "urban", "dc2", "sim1")}
    rows = ([name, len(unmix(scene.cube).endmembers)] for name, scene in scenes.items())
    table("Counts, real", ["scene", "estimate"], rows)


def rare_angle(seed, pixels=200_000, **settings):
    """To a material that is never mixed, in 0.1% of the pixels."""
    E = synthetic(seed=seed, shape=(1,)).endmembers
    cube = make_scene(endmembers=E[:3], shape=(pixels,), seed=seed, snr=None).cube
    cube[pixels // 3 :][: pixels // 1000] = make_scene(
        endmembers=E[3:], shape=(pixels // 1000,), snr=None, seed=seed
    ).cube
    cube += np.random.default_rng(seed).normal(0, 0.01 * rms(cube), cube.shape)
    return score(unmix(cube.astype("f4"), 4, **settings), SimpleNamespace(endmembers=E[3:]))["sam"]


def rare(options):
    found = [rare_angle(seed) for seed in range(options.seeds // 4)]
    table(
        "A material in 0.1% of 200,000 pixels",
        ["median angle to it", "worst"],
        [[f"{f(found):.2f}°" for f in (np.median, max)]],
    )


def illumination(options):
    def measure(seed):
        clean, rng = synthetic("linear", seed, snr=None), np.random.default_rng(seed)
        shaded = clean.cube * rng.uniform(0.4, 1, (100, 100, 1))
        shaded += rng.normal(0, 0.01 * rms(shaded), shaded.shape)
        lit = synthetic(seed=seed, max_probability=0.8)
        for flag in (False, True):
            errors = score(known(lit, model="multilinear", illumination=flag), lit)
            mean = unmix(shaded, endmembers=clean.endmembers, model="multilinear", illumination=flag).probability.mean()
            yield mean, errors["nmse_abundances"], errors["nmse_probability"]

    found = np.median([list(measure(seed)) for seed in range(options.seeds // 2)], 0)
    rows = ([name, f"{p:.3f}", f"{a:.1f}", f"{e:.1f}"] for name, (p, a, e) in zip(("off", "on"), found, strict=True))
    table("Illumination", ["illumination", "mean P, shaded linear scene", "NMSE A, no shade", "NMSE P, no shade"], rows)


def smoothness(options):
    def row(layout):
        gains, kept = [], []
        for seed in range(options.seeds // 2):
            scene, spotted = (synthetic("30 dB", seed, layout=layout, targets=count) for count in (0, 10))
            gains.append(error_of_a(known(scene), scene) - error_of_a(known(scene, smoothness="auto"), scene))
            kept.append(
                (known(spotted, smoothness="auto").abundances * spotted.abundances)[spotted.targets].sum(1).min()
            )
        return layout, f"{np.median(gains):.1f} dB ({min(gains):.1f})", f"{min(kept):.2f}"

    table(
        "Smoothness",
        ["layout", "gain in NMSE A: median (worst)", "least kept of a target"],
        map(row, ("smooth", "patches", "random")),
    )


def uncertainty(options):
    def row(name, is_blind):
        found = []
        for seed in range(options.seeds // 2):
            scene = synthetic(name, seed)
            result = unmix(scene.cube, 4, uncertainty=True) if is_blind else known(scene, uncertainty=True)
            E = (
                inside(scene.endmembers, result.endmembers_interval[order(result, scene)]).mean()
                if is_blind
                else np.nan
            )
            found.append([*coverage(result, scene), E])
        cells = ("" if np.isnan(share) else f"{share:.1%}" for share in np.mean(found, 0))
        return "blind" if is_blind else "known", name.replace("paper", "40 dB"), *cells

    rows = (row(name, is_blind) for is_blind in (False, True) for name in ("20 dB", "30 dB", "paper"))
    table(
        "Coverage of 90% intervals", ["spectra", "noise", "A", "A, darkest tenth", "P", "P, darkest tenth", "E"], rows
    )


if __name__ == "__main__":
    known_spectra = [
        default,
        named_models,
        illumination,
        smoothness,
        libraries,
        classes,
        minerals,
        weighed,
        field_plots,
    ]
    main(__doc__, [*known_spectra, windows, finders, counts, blind, faults, rare, uncertainty], seeds=20, traced="")
