"""Each model as its authors wrote it, for one pixel in plain numpy: the reference for results and for speed."""

import itertools

import numpy as np

from torch_mlm import MixingModel, Unknown

_MU0, _MU = np.cos(np.radians([30, 0]))


class Quadratic(MixingModel):
    """PPNM, as a user would write it."""

    unknowns = {"b": Unknown(low=-1.0, high=1.0, start=0.0, typical=(-0.3, 0.3))}

    def forward(self, E, A, b):
        y = A @ E
        return y + b.unsqueeze(-1) * y * y


def reflectance(w):
    return w / ((1 + 2 * _MU0 * np.sqrt(1 - w)) * (1 + 2 * _MU * np.sqrt(1 - w)))


def albedo(r):
    """By bisection."""
    w, change = np.full_like(r, 0.5), 0.25
    for _ in range(52):
        w, change = w + change * np.sign(r - reflectance(w)), change / 2
    return w


def bilinear(E, a, gamma):
    pairs = itertools.combinations(range(len(E)), 2)
    return a @ E + sum(g * a[i] * a[j] * E[i] * E[j] for g, (i, j) in zip(gamma, pairs, strict=False))


FORMULAS = {
    "linear": lambda E, a, _: a @ E,
    "multilinear": lambda E, a, p: (1 - p) * (a @ E) / (1 - p * (a @ E)),
    "scaled": lambda E, a, s: s * (a @ E),
    "hapke": lambda E, a, _: reflectance(a @ albedo(E)),
    "fan": lambda E, a, _: bilinear(E, a, itertools.repeat(1.0)),
    "gbm": bilinear,
    "ppnm": lambda E, a, b: a @ E + b * (a @ E) ** 2,
}
FORMULAS["Quadratic"] = FORMULAS["ppnm"]
