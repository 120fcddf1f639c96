"""`torch-mlm compile`. A kernel is compiled when it is first used, so this uses each one, on a small scene."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from .. import make_scene, unmix
from .._kernels.backend import chosen_back_end
from .._kernels.dense import solve_dense
from ..nn import UnmixingLayer

_FEW = 3
_MANY = 30  # Enough spectra for the solver of large libraries.
_SIZE = (20, 20)
_BANDS = 40
_PRECISIONS = ("float32", "float64")


def _known(m: int, **settings: Any) -> None:
    scene = make_scene(m, _SIZE, bands=_BANDS)
    for precision in _PRECISIONS:
        unmix(scene.cube.astype(precision), endmembers=scene.endmembers, **settings)


def _blind(**settings: Any) -> None:
    scene = make_scene(_FEW, _SIZE, bands=_BANDS)
    for precision in _PRECISIONS:
        unmix(scene.cube.astype(precision), _FEW, **settings)


def _gradients() -> None:
    scene = make_scene(_FEW, _SIZE, bands=_BANDS)
    for precision in _PRECISIONS:
        pixels = torch.from_numpy(scene.cube.astype(precision)).requires_grad_()
        abundances, _ = UnmixingLayer()(pixels, torch.from_numpy(scene.endmembers).to(pixels))
        abundances.square().sum().backward()


_USES: dict[str, Callable[[], None]] = {
    "known spectra": partial(_known, _FEW),
    "the linear model": partial(_known, _FEW, model="linear"),
    "the polynomial model": partial(_known, _FEW, model="ppnm"),
    "the other models": partial(_known, _FEW, model="fan"),
    "large libraries": partial(_known, _MANY),
    "smoothness and uncertainty": partial(_known, _FEW, smoothness="auto", uncertainty=True),
    "the blind search": _blind,
    "the paper's solver": partial(_blind, method="bcd", max_steps=2),
    "gradients through the solve": _gradients,
}


def run(options: dict[str, Any]) -> int:
    back_end, _ = chosen_back_end()
    if back_end != "fused":
        raise ValueError(f"TORCH_MLM_BACKEND is {back_end}, which uses no kernels. Unset it to compile them.")
    folder = solve_dense.stats.cache_path
    if folder is None:
        raise OSError("There is nowhere to keep the kernels. Set NUMBA_CACHE_DIR to a folder that can be written.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They would be about these scenes, and not the user's.
        for number, (purpose, use) in enumerate(_USES.items(), 1):
            print(f"{number} of {len(_USES)}: {purpose}", flush=True)
            use()
    print(f"The kernels are compiled, and kept in {folder}.")
    return 0
