"""From a reflectance e, which has bounced already, to the albedo of one interaction: g e / (1 − p + p e)."""

import torch
from torch import Tensor, nn

from .._models import Physics

_DARKEST = 1e-6  # The mean that stands in for a black spectrum's, in a ratio.

# An optimizer's trial steps can be long, and these keep the spectra finite. No material comes near them.
_MOST_DEPTH = 6.0  # p = 0.9975
_MOST_LOG_GAIN = 1.5  # g = 4.5


def albedo(reflectance: Tensor, scattering: Tensor, gain: Tensor) -> Tensor:
    """(m, bands), (m,), (m,) -> (m, bands). With a gain of 1, it undoes the multilinear model at P = `scattering`."""
    p = scattering.unsqueeze(1)
    return gain.unsqueeze(1) * reflectance / (1 - p + p * reflectance)


class Albedos(nn.Module):
    """The spectra (m, bands) with a scattering p from 0 to 1 and a gain g from 1 up, for each of their `groups` (m,).

    The parameters are the square roots of the depth −log(1 − p) and of log g, so that an optimizer needs no bounds.
    """

    given: Tensor
    groups: Tensor

    def __init__(self, spectra: Tensor, groups: Tensor, model: Physics) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("given", spectra)
        self.register_buffer("groups", groups)
        self.depth_root = nn.Parameter(spectra.new_zeros(int(groups.max()) + 1))
        self.gain_root = nn.Parameter(torch.zeros_like(self.depth_root))

    @property
    def depth(self) -> Tensor:
        return self.depth_root.square().clamp(max=_MOST_DEPTH)

    @property
    def scattering(self) -> Tensor:
        """p of each group."""
        return 1 - torch.exp(-self.depth)

    @property
    def gain(self) -> Tensor:
        """g of each group."""
        return self.gain_root.square().clamp(max=_MOST_LOG_GAIN).exp()

    @torch.no_grad()
    def move_to(self, scattering: Tensor, gain: Tensor) -> None:
        self.depth_root.copy_((-torch.log1p(-scattering)).sqrt())
        self.gain_root.copy_(gain.log().sqrt())

    def forward(self, spectra: Tensor | None = None) -> Tensor:
        """The adapted spectra. `spectra` are the same materials on other bands, and by default the given ones."""
        spectra = self.given if spectra is None else spectra
        return self.model.clip(albedo(spectra, self.scattering[self.groups], self.gain[self.groups]))

    def brightening(self) -> Tensor:
        """The factor by which the mean of each group has risen."""
        members = nn.functional.one_hot(self.groups).to(self.given).T
        return (members @ self().mean(1) + _DARKEST) / (members @ self.given.mean(1) + _DARKEST)
