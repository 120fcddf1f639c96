"""What the modules that take `model=` share."""

from typing import Any

from torch import nn

from . import MixingModel, Physics, make_model
from .physics import UserPhysics


class ModelHolder(nn.Module):
    """A module that holds a mixing model.

    `mixing` is the model itself. It is a submodule, so its parameters are learned, saved and moved with the module's.
    `physics` is the same model as the solvers see it.
    """

    mixing: MixingModel
    physics: Physics
    _version = 2  # A `state_dict` of version 1 has none of the mixing model's parameters.

    def _hold(self, physics: Physics) -> None:
        self.mixing = physics.model if isinstance(physics, UserPhysics) else physics
        # As a second submodule, it would list every parameter twice in the `state_dict`.
        object.__setattr__(self, "physics", physics)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that an older release pickled has only `mixing`."""
        super().__setstate__(state)
        self._hold(make_model(self.mixing))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *arguments: Any) -> None:
        if local_metadata.get("version") == 1:
            for name, values in self.mixing.state_dict(prefix=f"{prefix}mixing.").items():
                state_dict.setdefault(name, values)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments)
