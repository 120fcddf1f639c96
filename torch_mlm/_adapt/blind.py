"""Looking for albedos where the spectra were found in the scene, and not given."""

import torch
from torch import Tensor

from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .account import Adaptation
from .fit import Watcher, adapt_spectra, is_much_lower, misfit_of

_SEARCHED_PIXELS = 4096
_PURE = 0.95  # A pixel with this abundance stands for its material.
_PUREST_SHARE = 0.01  # If fewer than this share of the pixels are pure, the purest stand in.


def adapt_found(X: Tensor, E: Tensor, held: int, model: Physics, watcher: Watcher | None = None) -> Adaptation:
    """Adapt the spectra E that a search found in the pixels X. The first `held` of them were given.

    A search bends its spectra to make up for the bounces that they lack, and adapting those changes little. So it
    starts again from each one's purest pixels, which are true reflectances. Where no pixel is pure, that fits worse.
    """
    purest = model.clip(_purest_pixels(X, E, model))
    fresh = adapt_spectra(X, torch.cat([E[:held], purest[held:]]), model, watcher=watcher)
    if fresh.is_kept and is_much_lower(fresh.misfit_after, misfit_of(X, E, model)):
        return fresh
    return adapt_spectra(X, E, model, watcher=watcher)


def _purest_pixels(X: Tensor, E: Tensor, model: Physics) -> Tensor:
    """(m, bands): the mean of each material's."""
    X = X[:: len(X) // _SEARCHED_PIXELS + 1].double()
    abundances = solve_pixels(Problem(model, X, E).lifted(), tol=1e-4).z[:, : len(E)]
    least = abundances.quantile(1 - _PUREST_SHARE, dim=0).clamp(max=_PURE)
    members = (abundances >= least).double()
    return members.T @ X / members.sum(0).unsqueeze(1)
