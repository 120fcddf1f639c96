"""One bounce between each pair of materials (Fan and others, 2009): x = y + Σ_{i<j} a_i a_j e_i ⊙ e_j."""

from torch import Tensor

from .physics import Physics, Slopes, Traits, blend


class Fan(Physics):
    name = "fan"
    traits = Traits(takes_bright_spectra=True)

    def forward(self, E: Tensor, A: Tensor) -> Tensor:
        y = blend(E, A)
        # y ⊙ y holds each pair twice, and each material with itself.
        return y + (y * y - blend(E * E, A * A)) / 2

    def jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """∂x/∂a_i = (1 + y − a_i e_i) ⊙ e_i. The model has no unknowns of its own, so z is the abundances."""
        y = blend(E, z)
        return self.forward(E, z), ((1 + y).unsqueeze(1) - z.unsqueeze(2) * E) * E

    def slopes(self, E: Tensor, z: Tensor) -> Slopes:
        by_level = 1 + (z - z * z) @ E
        return Slopes(self.forward(E, z), by_level, by_unknowns=z.new_empty(len(z), 0, E.shape[1]))

    def endmember_gradient(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        residual = self.forward(E, z) - X
        return z.T @ (residual * (1 + z @ E)) - E * ((z * z).T @ residual)
