"""Scenes for `method="features"`, and its tables in docs/accuracy.md, which accuracy.py prints."""

from types import SimpleNamespace

import numpy as np
from public_data import DATA, real, rms, usgs, usgs_names
from scipy import interpolate, ndimage
from tables import table

from torch_mlm import unmix

USGS = DATA / "USGS_1995_Library.mat"
SWIR = (2000, 2460)
OF_CUPRITE = {"alunite", "kaolinite", "dickite", "halloysite", "chalcedony", "opal", "muscovite", "illite"}
OF_CUPRITE |= {"montmorillonite", "buddingtonite", "calcite", "jarosite", "pyrophyllite", "nontronite", "chlorite"}


def cuprite():
    return SimpleNamespace(cube=real("Cuprite").cube, wavelengths=np.loadtxt(DATA / "cuprite_nm.txt"))


def rocks(seed, limits=SWIR, shift=0.0, side=50):
    """Four minerals whose features span at least 0.05 in reflectance, at 10% to 50% on sloping ground.

    There is shading, a shared error of 1% in each band, and noise at 45 dB. The bands lie `shift` nm beyond the stated.
    """
    rng, (wavelengths, names) = np.random.default_rng(seed), usgs_names()
    bands = (wavelengths >= limits[0]) & (wavelengths <= limits[1])
    nm, library = wavelengths[bands], usgs()[:, bands]
    smooth = np.array([np.polyval(np.polyfit(nm, e, 2), nm) for e in library])
    has_features = np.ptp(library - smooth, axis=1) > 0.05
    minerals = np.array([name.split()[0] for name in names])
    chosen = rng.choice(np.unique(minerals[has_features]), 4, replace=False)
    rows = [rng.choice(np.flatnonzero(has_features & (minerals == mineral))) for mineral in chosen]
    E = interpolate.CubicSpline(wavelengths, usgs()[rows], axis=1)(nm + shift)

    fields = ndimage.gaussian_filter(rng.standard_normal((side, side, 4)), (3, 3, 0), mode="wrap")
    shares = np.exp(2 * fields / fields.std())
    A = shares / shares.sum(2, keepdims=True) * rng.uniform(0.1, 0.5, (side, side, 1))
    slope = rng.uniform(-0.2, 0.2, (side, side, 1)) * np.linspace(-1, 1, len(nm))
    ground = rng.uniform(0.25, 0.45, (side, side, 1)) * (1 + slope)
    cube = (A @ E + (1 - A.sum(2, keepdims=True)) * ground) * rng.uniform(0.6, 1, (side, side, 1))
    cube *= 1 + 0.01 * rng.standard_normal(len(nm))
    cube += rms(cube) * 10 ** (-45 / 20) * rng.standard_normal(cube.shape)
    return SimpleNamespace(cube=cube, wavelengths=nm, minerals=list(chosen), abundances=A, endmembers=E)


def mapped(scene, **settings):
    settings = {"method": "features", "select": "auto"} | settings
    return unmix(scene.cube, endmembers=USGS, wavelengths=scene.wavelengths, **settings)


def named_shares(result):
    """Each mineral's share of all that is named."""
    totals = dict(zip(result.class_names, np.nansum(result.class_abundances, (0, 1)), strict=True))
    del totals["featureless"]
    return {name: total / sum(totals.values()) for name, total in totals.items()}


def is_right(result, scene):
    """Whether it has all four minerals, and gives others at most 15%."""
    shares = named_shares(result)
    return set(scene.minerals) <= set(shares) and sum(shares[name] for name in scene.minerals) >= 0.85


def minerals(options):
    seeds = range(100, 100 + options.seeds)

    def row(limits):
        right = sum(is_right(mapped(scene), scene) for scene in (rocks(seed, limits) for seed in seeds))
        errors = [
            abs(mapped(rocks(seed, limits, shift), shift="auto").record["inferred"]["shift"] - shift)
            for seed, shift in zip(seeds, np.resize([10, -7, 15, -20], len(seeds)), strict=True)
        ]
        return "{} to {} nm".format(*limits), f"{right} of {len(seeds)}", f"{np.median(errors):.1f} ({max(errors):.1f})"

    header = ["range", "all four found", "error of the shift in nm: median (worst)"]
    table("Random minerals", header, map(row, (SWIR, (1450, 2460), (400, 1300))))
    shares = named_shares(mapped(cuprite(), bands="2000-2460nm"))
    table("Cuprite", ["mineral", "share of what is named"], ([name, f"{share:.0%}"] for name, share in shares.items()))
