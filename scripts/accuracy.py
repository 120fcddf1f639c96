"""Prints the tables of docs/accuracy.md."""

from types import SimpleNamespace

import numpy as np
import public_data
import torch
from blind_bed import finders, tails
from boards import default, windows
from field_plots import field_plots, weighed
from mineral_scenes import minerals
from other_scenes import chosen_models, classes, faults, libraries, weights
from public_data import real, rms, synthetic, truth
from tables import main, table
from traced_scenes import MODELS, adapted, shaded

from torch_mlm import fcls, make_scene, sample_posterior, score, unmix, vca
from torch_mlm._common.geometry import angles, brightness_shares, match
from torch_mlm._common.tensors import as_tensor

REAL = ("Samson", "Jasper Ridge")


def linear_baseline(cube, m, seed):
    E = vca(cube, m, seed=seed)
    return SimpleNamespace(endmembers=E, abundances=fcls(cube, E))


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


def blind(options):
    def row(name):
        found = []
        for seed in range(options.seeds // 2):
            scene = synthetic(name, seed)
            m = len(scene.endmembers)
            results = [linear_baseline(scene.cube, m, seed), unmix(scene.cube, m, seed=seed)]
            *others, auto = (score(result, scene) for result in results)
            gap = auto["nmse_abundances"] - error_of_a(known(scene), scene)
            errors = auto["nmse_endmembers"], auto["nmse_abundances"], gap, auto.get("nmse_probability", np.nan)
            found.append([*(s["sam"] for s in (*others, auto)), *errors, results[-1].probability.mean()])
        *sams, E, A, gap, P, mean = np.median(found, 0)
        good = f"{(np.array(found)[:, 1] < 0.5).sum()} of {len(found)}"
        last = f"mean P {mean:.3f}" if np.isnan(P) else f"{P:.1f}"
        return [name, *(f"{angle:.2f}°" for angle in sams), good, f"{E:.1f}", f"{A:.1f} ({gap:+.2f})", last]

    header = [
        "scene",
        "SAM, VCA + FCLS",
        "SAM, auto",
        "under 0.5°",
        "NMSE E",
        "NMSE A (over the true E's)",
        "NMSE P",
    ]
    table("Blind, synthetic: medians", header, map(row, public_data.SCENES))


def counts(options):
    def row(m):
        return m, sum(len(unmix(synthetic(seed=100 * m + s, n_endmembers=m).cube).endmembers) == m for s in range(5))

    table("Counts", ["materials", "right, of 5"], map(row, range(3, 7)))
    results = {name: unmix(real(name).cube) for name in (*REAL, "Cuprite")}
    results |= {name: unmix(truth(name).cube) for name in ("hysu", "gulfport", "sand", "urban", "dc2", "sim1")}
    left = {name: [row["rmse"] for row in r.evidence["count"][:7] if row["rmse"]] for name, r in results.items()}
    rows = ([name, len(r.endmembers), ", ".join(f"{rmse:.4f}" for rmse in left[name])] for name, r in results.items())
    table("Counts, real", ["scene", "estimate", "RMSE left by 1, 2, … endmembers"], rows)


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


def shadow(options):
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

    def against_sampler(name):
        scene = synthetic(name)
        result = known(scene, uncertainty=True)
        draws = sample_posterior(scene.cube[:3], scene.endmembers, scene.noise)
        ratio = result.abundances_std[:3] / np.sqrt(((draws.abundances - result.abundances[:3]) ** 2).mean(0))
        flagged = known(synthetic(name, max_probability=0), uncertainty=True).scattering_significant.mean()
        spread = "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(ratio, [0.5, 0.05, 0.95]))
        mass = inside(draws.abundances, result.abundances_interval[:3]).mean()
        return name.replace("paper", "40 dB"), spread, f"{mass:.1%}", f"{flagged:.1%}"

    header = [
        "noise",
        "std over the sampler's: median (5% to 95%)",
        "draws in the interval",
        "linear pixels flagged at 10%",
    ]
    table("Against the sampler, on 300 pixels", header, map(against_sampler, ("20 dB", "30 dB", "paper")))


def autoencoder(options):
    from pytorch_lightning import Trainer

    from torch_mlm.lightning import CubeDataModule, MultilinearAutoencoder

    def trained(scene, patch_size):
        torch.manual_seed(0)
        data = CubeDataModule(scene.cube, patch_size)
        network = MultilinearAutoencoder.from_data(data, len(scene.endmembers))
        Trainer(max_epochs=20, barebones=True).fit(network, data)
        return network

    def estimate(network, cube):
        return SimpleNamespace(endmembers=network.endmembers.detach(), abundances=network.unmix(cube)[0])

    def gaps(patch_size):
        for seed in range(options.seeds // 4):
            scene = synthetic(seed=seed)
            fresh = make_scene(endmembers=scene.endmembers, seed=seed + 1000)
            yield error_of_a(estimate(trained(scene, patch_size), fresh.cube), fresh) - error_of_a(known(fresh), fresh)

    kinds = {"per pixel": None, "per patch": 8}
    rows = (
        [name, "{:+.1f} dB ({:+.1f})".format(*np.quantile(list(gaps(size)), [0.5, 1]))] for name, size in kinds.items()
    )
    table("Autoencoder, fresh pixels", ["network", "NMSE A over the exact solve's: median (worst)"], rows)


if __name__ == "__main__":
    measured = [default, adapted, shaded, weighed, field_plots, classes, minerals]
    known_spectra = [chosen_models, libraries, shadow, smoothness, weights, uncertainty]
    searches = [windows, finders, blind, tails, faults, counts, rare]
    main(__doc__, [*measured, *searches, *known_spectra, autoencoder], seeds=20, models=",".join(MODELS), traced="")
