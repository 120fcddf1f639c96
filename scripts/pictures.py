"""Draws docs/finders.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torch_mlm import make_scene, unmix

CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.87]])


def scenes():
    """For each finder, its title and a scene that it suits."""
    rng, usual = np.random.default_rng(0), {"shape": (1500,), "bands": 60, "model": "linear", "seed": 2}
    varying = make_scene(3, **usual)
    sharp = varying.abundances**3 / (varying.abundances**3).sum(1, keepdims=True)
    variation = 0.06 * rng.standard_normal((1500, 3)) @ varying.endmembers
    return varying.endmembers, {
        "pure": ("Pure pixels: each corner has some", make_scene(3, targets=150, **usual).cube),
        "simplex": ("The likeliest simplex: no pixel is pure", make_scene(3, max_abundance=0.7, **usual).cube),
        "archetypes": ("Archetypes: each material varies", sharp @ varying.endmembers + variation),
    }


if __name__ == "__main__":
    E, cases = scenes()
    figure = Figure(figsize=(10, 3.3), dpi=80, layout="constrained")
    for axes, (finder, (title, cube)) in zip(figure.subplots(1, 3), cases.items(), strict=True):
        found = unmix(cube, 3, finder=finder, linear=True).endmembers
        coordinates = [spectra @ np.linalg.pinv(E) for spectra in (cube, found[[0, 1, 2, 0]])]
        pixels, corners = (part / part.sum(1, keepdims=True) @ CORNERS for part in coordinates)
        axes.plot(*pixels.T, ".", color="0.55", markersize=2)
        axes.plot(*corners.T, "o-", color="C3")
        axes.set(title=title, aspect="equal")
        axes.axis("off")
    figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "finders.png")
