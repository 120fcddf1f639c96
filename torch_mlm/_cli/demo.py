"""`torch-mlm demo`."""

import itertools
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from .._common.files import as_path
from .._common.geometry import match
from .._common.tensors import as_tensor
from .._export.plots import draw_spectra, picture
from .._methods.blind.published import vca
from .._results import store
from .._results.score import score
from .._run.api import unmix
from .._run.objects import Result
from .._scenes import Scene, make_scene
from .._solvers.pixels import fcls

_MATERIALS = 4


def demo_command(options: dict[str, Any]) -> int:
    out = as_path(options["out"]) if "out" in options else _unused_folder()
    store.refuse_occupied(out)
    print(
        f"Unmixing a generated scene: {_MATERIALS} materials, 100 × 100 pixels, 224 bands, noise at 40 dB.", flush=True
    )
    scene = make_scene(_MATERIALS, layout="smooth", max_probability=0.8, seed=1)
    result = unmix(scene.cube, _MATERIALS, out=out)
    vertices = vca(scene.cube, _MATERIALS)
    estimates = {
        "VCA + FCLS (linear)": SimpleNamespace(endmembers=vertices, abundances=fcls(scene.cube, vertices)),
        "bcd (the paper's)": unmix(scene.cube.astype("f4"), _MATERIALS, method="bcd"),
        "auto (the default)": result,
    }
    _print_scores(estimates, scene)
    result.plot().savefig(out / "overview.png")
    _draw_beside_truth(result, scene, out / "spectra.png")
    print(f"\nThe figures and maps are in {out}. Open {out / 'report.html'} in a browser.")
    return 0


def _unused_folder() -> Path:
    numbered = (f"torch_mlm_demo_{number}" for number in itertools.count(2))
    folders = map(Path, itertools.chain(["torch_mlm_demo"], numbered))
    return next(folder for folder in folders if not folder.exists())


def _print_scores(estimates: dict[str, Any], scene: Scene) -> None:
    print(f"\n{'':<20}{'SAM':>8}{'NMSE E':>11}{'NMSE A':>11}{'NMSE P':>11}   (lower is better)")
    for name, estimate in estimates.items():
        scores = score(estimate, scene)
        errors = [f"{value:8.1f} dB" for key, value in scores.items() if key.startswith("nmse")]
        print(f"{name:<20}{scores['sam']:7.2f}°" + "".join(errors))


def _draw_beside_truth(result: Result, scene: Scene, path: Path) -> None:
    order, _ = match(as_tensor(scene.endmembers), as_tensor(result.endmembers))
    figure = picture(8, 4.5)
    draw_spectra(figure.subplots(), result.endmembers, result.names, reference=scene.endmembers[order])
    figure.savefig(path)
