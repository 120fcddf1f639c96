"""One bounce between each pair of materials (Fan and others, 2009): x = y + Σ_{i<j} a_i a_j e_i ⊙ e_j."""

from torch import Tensor

from .physics import Physics, Slopes, blend


class Fan(Physics):
    name = "fan"

    def forward(self, E: Tensor, A: Tensor) -> Tensor:
        y = blend(E, A)
        return y + (y * y - blend(E * E, A * A)) / 2

    def jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward(E, z), ((1 + blend(E, z)).unsqueeze(1) - z.unsqueeze(2) * E) * E

    def slopes(self, E: Tensor, z: Tensor) -> Slopes:
        return Slopes(self.forward(E, z), 1 + (z - z * z) @ E, z.new_empty(len(z), 0, E.shape[1]))

    def endmember_gradient(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        residual = self.forward(E, z) - X
        return z.T @ (residual * (1 + z @ E)) - E * ((z * z).T @ residual)
