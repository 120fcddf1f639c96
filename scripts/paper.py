"""Repeats the paper's experiments: prints the tables of docs/paper.md, and draws its figures into --out."""

from pathlib import Path

import numpy as np
from public_data import real, synthetic
from tables import main, table

from torch_mlm import score, unmix, vca
from torch_mlm._common.geometry import match
from torch_mlm._common.tensors import as_tensor
from torch_mlm._export.plots import Panel, draw_spectra, map_sheet, picture

# By variant: whether it is linear, whether E is fixed, and the paper's SAM and NMSE of E, A and P.
VARIANTS = {
    "linear, E fixed": (True, True, ["2.42", "−14.72", "−24.37"]),
    "linear, E free": (True, False, ["2.08", "−21.09", "−24.38"]),
    "nonlinear, E fixed": (False, True, ["2.42", "−14.72", "−26.52", "−0.035"]),
    "nonlinear, E free": (False, False, ["0.13", "−44.05", "−48.77", "−25.26"]),
}


def descend(cube, start, linear=False, fixed=False):
    return unmix(cube.astype("f4"), **{"endmembers" if fixed else "init": start}, method="bcd", linear=linear)


def table_1(options):
    scenes = [synthetic(seed=seed) for seed in range(options.seeds)]

    def row(name, solve, theirs=()):
        ours = np.median([list(score(solve(scene), scene).values()) for scene in scenes], 0)
        cells = [
            f"{value:.2f}" + "".join(f" ({figure})" for figure in theirs[i : i + 1]) for i, value in enumerate(ours)
        ]
        cells = ["" if "inf" in cell else cell for cell in cells]
        return name, *cells[:3], cells[3] if len(theirs) != 3 else ""

    def rows():
        for name, (*variant, theirs) in VARIANTS.items():
            yield row(name, lambda s, variant=variant: descend(s.cube, vca(s.cube, 4).clip(0, 1), *variant), theirs)
        yield row("nonlinear, E free, started at the truth", lambda s: descend(s.cube, s.endmembers))
        yield row("exact solve with the true E", lambda s: unmix(s.cube, endmembers=s.endmembers, model="multilinear"))
        yield row('`method="auto"`', lambda s: unmix(s.cube, 4))

    header = ["variant", "SAM, degrees", "NMSE E, dB", "NMSE A, dB", "NMSE P, dB"]
    table("Table 1: our medians (the paper's figures)", header, rows())


def draw(folder, name, scene, m):
    """Returns the correlation of P with the difference between the linear and the nonlinear abundances."""
    start = vca(scene.cube, m).clip(0, 1)
    linear, result = descend(scene.cube, start, linear=True), descend(scene.cube, start)
    difference = np.abs(linear.abundances - result.abundances).sum(-1)
    correlation = np.corrcoef(difference.ravel(), result.probability.ravel())[0, 1]
    E, truth = result.endmembers, getattr(scene, "endmembers", None)
    if truth is not None:
        truth = truth[match(as_tensor(truth), as_tensor(E))[0]]
        if not hasattr(scene, "probability"):  # A real scene's reference has no scale of its own.
            truth = truth * (np.linalg.norm(E, axis=1) / np.linalg.norm(truth, axis=1))[:, None]
    spectra = picture(8, 4.5)
    draw_spectra(spectra.subplots(), E, result.names, reference=truth)
    sheets = {
        "spectra": spectra,
        "abundances": map_sheet([Panel(title, result.abundances[..., k]) for k, title in enumerate(result.names)]),
        "probability": map_sheet(
            [Panel("P", result.probability), Panel(f"linear − nonlinear, r = {correlation:.2f}", difference, (0, None))]
        ),
    }
    for kind, figure in sheets.items():
        figure.savefig(folder / f"{name.lower().replace(' ', '_')}_{kind}.png")
    return name, f"{correlation:.2f}"


def figures(options):
    (folder := Path(options.out)).mkdir(parents=True, exist_ok=True)
    counts = {"synthetic": 4, "Samson": 3, "Jasper Ridge": 4, "Cuprite": 14}
    rows = (draw(folder, name, synthetic() if name == "synthetic" else real(name), m) for name, m in counts.items())
    table(f"Figures, in {folder}", ["scene", "correlation"], rows)


if __name__ == "__main__":
    main(__doc__, [table_1, figures], seeds=20, out="paper")
