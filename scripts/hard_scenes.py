"""Scenes as sensors, processing and nature leave them, for the tests and for docs/accuracy.md."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from public_data import synthetic, truth, usgs
from scipy import interpolate, ndimage, signal, special

from torch_mlm import mix

WATER = np.r_[103:114, 148:168]  # AVIRIS's bands near 1,400 and 1,900 nm.


def _finer(values):
    bands = values.shape[-1]
    return interpolate.interp1d(np.arange(bands), values)(np.linspace(0, bands - 1, 2 * bands - 1 - 17))


def _bridged(values):
    kept = np.setdiff1d(np.arange(values.shape[-1]), WATER)
    return interpolate.interp1d(kept, values[..., kept])(np.arange(values.shape[-1]))


# What is done to the cube is done to the true spectra too.
PROCESSING = {
    "smoothed bands": lambda values: ndimage.gaussian_filter1d(values, 1, axis=-1),
    "a finer grid": _finer,
    "interpolated water bands": _bridged,
}
FAULTS = (*PROCESSING, "correlated noise", "stripes", "photon noise", "2% random pixels", "2% cloud")


def spoiled(fault, seed=0, **changes):
    """The paper's scene at 40 dB, with one of `FAULTS`."""
    scene, rng = synthetic(seed=seed, **changes), np.random.default_rng(1000 + seed)
    if fault in PROCESSING:
        return replace(scene, cube=PROCESSING[fault](scene.cube), endmembers=PROCESSING[fault](scene.endmembers))
    cube, clean = scene.cube, synthetic(seed=seed, **changes | {"snr": None}).cube
    if fault == "correlated noise":
        drawn = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(*cube.shape[:-1], cube.shape[-1] + 50)))
        cube = clean + scene.noise * drawn[..., 50:]
    elif fault == "stripes":
        cube += 1.5 * scene.noise * rng.normal(size=cube.shape[1:])
    elif fault == "photon noise":
        cube = clean + scene.noise * np.sqrt(clean / clean.mean()) * rng.normal(size=cube.shape)
    else:
        hit = rng.random(cube.shape[:-1]) < 0.02
        count, bands = hit.sum(), cube.shape[-1]
        cloud = rng.uniform(0.6, 0.95, (count, 1)) * np.linspace(1, 0.6, bands) + rng.normal(
            0, scene.noise, (count, bands)
        )
        cube[hit] = cloud if "cloud" in fault else rng.random((count, bands))
    return replace(scene, cube=cube)


def drifting(width, seed=0, snr=30, side=100, max_probability=1.0):
    """The paper's scene with maps that are white noise under a Gaussian of `width` pixels."""
    scene, rng = synthetic(seed=seed, shape=(side, side)), np.random.default_rng(seed)
    fields = ndimage.gaussian_filter(rng.normal(size=(side, side, 5)), (width, width, 0), mode="wrap")
    fields = special.ndtr((fields - fields.mean((0, 1))) / fields.std((0, 1)))
    A, P = np.log(fields[..., 1:]) / np.log(fields[..., 1:]).sum(-1, keepdims=True), max_probability * fields[..., 0]
    clean = mix(scene.endmembers, A, P).numpy()
    noise = np.sqrt(np.mean(clean**2) / 10 ** (snr / 10))
    return replace(scene, cube=clean + rng.normal(0, noise, clean.shape), abundances=A, probability=P, noise=noise)


def with_rare(seed=0):
    """The paper's scene, in which a fifth mineral makes up half or more of 0.5% of the pixels."""
    scene, rng = synthetic(seed=seed, shape=(10_000,)), np.random.default_rng(seed)
    E, share = np.r_[scene.endmembers, usgs()[rng.integers(498, size=1)]], rng.uniform(0.5, 1, (50, 1))
    clean = mix(E, np.c_[scene.abundances[4000:4050] * (1 - share), share], scene.probability[4000:4050]).numpy()
    scene.cube[4000:4050] = clean + rng.normal(0, scene.noise, clean.shape)
    return SimpleNamespace(cube=scene.cube, endmembers=E)


def resembling(library, seed=0):
    """Each spectrum off by a gain of up to 15%, and by a smooth error of 2%."""
    rng, x, m = np.random.default_rng(seed), np.linspace(0, np.pi, library.shape[1]), len(library)
    waves = sum(rng.normal(size=(m, 1)) * np.cos(k * x + rng.uniform(0, 6, (m, 1))) for k in range(1, 5))
    return (library * rng.uniform(0.85, 1.15, (m, 1)) * (1 + 0.02 * waves / waves.std(1, keepdims=True))).clip(0, 1)


def disguised(spectra, seed=0):
    """With 30% of a featureless material, a gain, and a slope of up to 30% to either end."""
    rng, size = np.random.default_rng(seed), (len(spectra), 1)
    slope = 1 + rng.uniform(-0.3, 0.3, size) * np.linspace(-1, 1, spectra.shape[1])
    return (0.7 * spectra + 0.3 * rng.uniform(0.1, 0.7, size)) * rng.uniform(0.7, 1.2, size) * slope


def left_out(seed=0):
    """Mixtures of a third of Berlin's spectra, with the other two thirds as the library."""
    city, rng = truth("berlin"), np.random.default_rng(seed)
    members = [np.flatnonzero(city.classes == name) for name in city.names]
    out = np.concatenate([rng.permutation(rows)[: len(rows) // 3] for rows in members])
    A = np.zeros((1000, len(city.library)))
    for row in A:
        chosen = rng.choice(out, rng.integers(1, 5), False)
        row[chosen] = rng.dirichlet(np.ones(len(chosen)))
    cube, fractions = (
        A @ city.library + rng.normal(0, 0.003, (1000, city.library.shape[1])),
        np.transpose([A[:, rows].sum(1) for rows in members]),
    )
    return SimpleNamespace(
        cube=cube,
        abundances=fractions,
        names=city.names,
        library=np.delete(city.library, out, 0),
        classes=np.delete(city.classes, out),
    )
