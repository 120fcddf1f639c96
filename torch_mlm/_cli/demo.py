"""`torch-mlm demo`."""

import itertools
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from .. import _store
from .._api import unmix
from .._finders.vca import vca
from .._math.scores import match
from .._math.tensors import as_tensor
from .._paths import as_path
from .._plots import draw_spectra, picture
from .._scenes import make_scene
from .._score import score
from .._solve.linear import fcls


def run(options: dict[str, Any]) -> int:
    free = (Path("torch_mlm_demo" + (f"_{n}" if n > 1 else "")) for n in itertools.count(1))
    out = as_path(options["out"]) if "out" in options else next(f for f in free if not f.exists())
    _store.refuse_occupied(out)
    print("Unmixing a generated scene: 4 materials, 100 × 100 pixels, 224 bands, noise at 40 dB.")
    print("The first run compiles the kernels, which takes about a minute.", flush=True)
    scene = make_scene(4, layout="smooth", max_probability=0.8, seed=1)
    result, start = unmix(scene.cube, 4, out=out), vca(scene.cube, 4)
    estimates = {
        "VCA + FCLS (linear)": SimpleNamespace(endmembers=start, abundances=fcls(scene.cube, start)),
        "bcd (the paper's)": unmix(scene.cube.astype("f4"), 4, method="bcd"),
        "auto (the default)": result,
    }
    print(f"\n{'':<20}{'SAM':>8}{'NMSE E':>11}{'NMSE A':>11}{'NMSE P':>11}   (lower is better)")
    for name, estimate in estimates.items():
        scores = score(estimate, scene)
        angle = scores["sam"]
        errors = [value for key, value in scores.items() if key.startswith("nmse")]
        print(f"{name:<20}{angle:7.2f}°" + "".join(f"{error:8.1f} dB" for error in errors))
    result.plot().savefig(out / "overview.png")
    truth = scene.endmembers[match(as_tensor(scene.endmembers), as_tensor(result.endmembers))[0]]
    figure = picture(8, 4.5)
    draw_spectra(figure.subplots(), result.endmembers, result.names, reference=truth)
    figure.savefig(out / "spectra.png")
    print(f"\nThe figures and maps are in {out}. Open {out / 'report.html'} in a browser.")
    return 0
