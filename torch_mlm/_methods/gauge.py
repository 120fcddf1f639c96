"""What a sample of a scene says of how well it can be fitted, and whether the spectra and the model suit it."""

import numpy as np
import torch
from torch import Tensor

from .._common.band_noise import band_variances
from .._common.errors import flag
from .._common.sample import some_rows
from .._models import Physics
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Problem
from .choice import rivals

GAUGED_PIXELS = 256

# The signal is taken to lie in a few more dimensions than there are endmembers, for what bounces and variation add.
_SPARE_DIMENSIONS = 5
_MOST_DIMENSIONS = 16
_FEWEST_BANDS_FOR_NOISE = 20  # With fewer, neighbouring bands say too little about each other.

# A pixel is unexplained if its residual passes twice the noise by a fifth of the pixel's own brightness.
_NOISE_MULTIPLE = 2.0
_UNEXPLAINED_SHARE = 0.2

# Trying other models must cost little beside the run itself.
_RIVAL_PIXELS = 48
_MOST_RIVAL_ENDMEMBERS = 30
_MOST_RIVAL_UNKNOWNS = 2
_MUCH_BETTER = 0.6  # A rival is recommended if its RMSE is at most this share of the model's.
_PRICE_OF_AN_UNKNOWN = 0.1  # Among rivals, each unknown must lower the RMSE by this share.
_EXACT = 1e-4  # An RMSE that is as good as none.

_FEWEST_FOR_BRIGHTNESS = 30  # pixels
_SMALL_LIBRARY = 30  # Of up to so many spectra, most are expected to be in the scene.


def noise_floor(X: Tensor, m: int) -> float:
    """The RMSE that no spectra could remove: what is left of the pixels beyond their leading components."""
    X = some_rows(X, GAUGED_PIXELS).double()
    n, bands = X.shape
    rank = min(m + _SPARE_DIMENSIONS, _MOST_DIMENSIONS, bands // 2 + 1)
    if n < 4 * rank or bands <= rank:  # Too few pixels to find the components by.
        if bands < _FEWEST_BANDS_FOR_NOISE:
            return 0.0
        return float(band_variances(X[: 2 * bands - 1]).mean().sqrt())
    axes = X[:: n // rank][:rank].T
    for _ in range(2):  # Subspace iteration.
        axes = torch.linalg.qr(X.T @ (X @ torch.linalg.qr(axes).Q)).Q
    squares = (X - X @ axes @ axes.T).square().sum(1)
    return float((squares.median() * n / (n - rank) / (bands - rank)).sqrt())


def unexplained(X: Tensor, rmse: Tensor, floor: float) -> Tensor:
    """Which of the pixels X the fit does not account for."""
    excess = rmse.square() - (_NOISE_MULTIPLE * floor) ** 2
    beyond_noise = excess > 0
    if not beyond_noise.any():  # This saves a pass over the pixels.
        return beyond_noise
    return excess > _UNEXPLAINED_SHARE**2 * X.norm(dim=1).square() / X.shape[1]


def better_model(
    X: Tensor,
    E: Tensor,
    model: Physics,
    floor: float,
    hapke: tuple[float, float] | None,
    wavelengths: np.ndarray | None,
) -> list[str]:
    """Advice, if another model fits these pixels much better with the same spectra."""
    m, bands = E.shape
    X = some_rows(X, _RIVAL_PIXELS).double()

    def rmse_of(rival: Physics) -> float:
        z = solve_pixels(Problem(rival, X, E).lifted(), steps=8, tol=1e-3).z
        return float((rival.spectra(E, z) - X).square().mean().sqrt())

    def unknowns_of(rival: Physics) -> int:
        return len(rival.variables(m)) - m

    if m > _MOST_RIVAL_ENDMEMBERS or bands < 2 * m + 4:  # With few bands to spare, any freer model fits better.
        return []
    own = rmse_of(model)
    if own * _MUCH_BETTER < max(floor, _EXACT):
        return []
    tried = {
        rival: rmse_of(rival)
        for rival in rivals(m, hapke, wavelengths=wavelengths)
        if unknowns_of(rival) <= _MOST_RIVAL_UNKNOWNS
    }
    best = min(tried, key=lambda rival: tried[rival] * (1 + _PRICE_OF_AN_UNKNOWN * unknowns_of(rival)))
    if tried[best] > _MUCH_BETTER * own:
        return []
    return [
        f"The model {title_of(best)} fits a sample much better, with an RMSE of {tried[best]:.2g} for {own:.2g}. Try "
        f"it, or leave out {flag('model')}, so that the data choose."
    ]


def title_of(model: Physics) -> str:
    """It tells of a brightness factor, unless the name does, as "scaled" does."""
    is_added = model.unlit is not model and model.unlit.name == model.name
    return f"{model.name} with illumination" if is_added else model.name


def brightness_warnings(E: Tensor, X: Tensor) -> list[str]:
    """Mixing and scattering cannot brighten spectra, and seldom darken every pixel by half."""
    if len(X) < _FEWEST_FOR_BRIGHTNESS:
        return []
    spectra = E.mean(1).numpy()
    usual_pixel, bright_pixel = np.quantile(some_rows(X, 2000).numpy().mean(1), [0.5, 0.99])
    fix = f"Check the library's scale, {flag('library_scale')}, and the cube's, {flag('scale')}."
    below_all = bright_pixel < 0.75 * spectra.min()
    far_below_most = len(spectra) <= _SMALL_LIBRARY and bright_pixel < 0.5 * np.median(spectra)
    if below_all or far_below_most:
        return [
            f"The library is far brighter than the scene: its spectra average {spectra.mean():.2g}, and the "
            f"brightest pixels {bright_pixel:.2g}. {fix}"
        ]
    if usual_pixel > 2 * spectra.max():
        return [
            f"The library is far darker than the scene: its brightest spectrum averages {spectra.max():.2g}, and a "
            f"usual pixel {usual_pixel:.2g}. {fix}"
        ]
    return []
