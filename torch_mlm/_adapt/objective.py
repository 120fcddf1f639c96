"""What adapting lowers: the logarithm of the pixels' misfit, plus a price for each change to the spectra.

What a fit leaves beyond the noise is the model's own error, which is the same in many pixels. More pixels therefore
make nothing more certain, and the objective does not grow with their number: a change must lower the misfit by a share.
The constants were chosen on the scenes that docs/accuracy.md marks as tuned on.
"""

from torch import Tensor

from .._solve.misfit import Misfit
from .albedos import Albedos

# To double a spectrum's brightness, the misfit must fall by 2%. So where the data cannot tell two changes apart, as
# with the scattering of a dark, flat powder, the smaller one is taken.
_PRICE_OF_BRIGHTENING = 0.045
# Most materials have no gain, and one that is free soaks up shade and variation. So the first few percent are dear, and
# the price then levels off: a leaf, which transmits as much as it reflects, pays a further 8% for its gain of 2.
_MOST_FOR_A_GAIN = 0.12
_HALF_PRICED_LOG_GAIN = 0.3
# The grains of one powder scatter much alike, and where they do not, a closer fit is often a worse answer.
_PRICE_OF_UNLIKE_DEPTHS = 0.006


def objective(albedos: Albedos, misfit: Misfit) -> Tensor:
    return misfit(albedos()).log() + price(albedos)


def price(albedos: Albedos) -> Tensor:
    """Of all the changes. It is higher with few bands, where any two numbers to a spectrum would improve the fit."""
    log_gain = albedos.gain.log()
    prices = (
        _PRICE_OF_BRIGHTENING * albedos.brightening().log().square()
        + _MOST_FOR_A_GAIN * log_gain / (log_gain + _HALF_PRICED_LOG_GAIN)
        + _PRICE_OF_UNLIKE_DEPTHS * (albedos.depth - albedos.depth.mean()).square()
    )
    parameters_per_band = 2 * len(prices) / albedos.given.shape[1]
    return (1 + parameters_per_band) ** 2 * prices.sum()
