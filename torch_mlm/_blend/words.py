"""What a blend came to, in a sentence that needs no manual."""

from collections import Counter

from .._models import Physics
from .blend import Blend

_PHYSICS = {
    "linear": "materials that lie side by side",
    "scaled": "materials side by side under uneven light",
    "shadow": "ground in sun and shade",
    "hapke": "grains in contact, as in a powder",
    "multilinear": "light that bounces between the materials",
}
_OTHER_PHYSICS = "light that bounces once between the materials"
_NAMED_WEIGHT = 0.05


def weights_by_name(blend: Blend) -> dict[str, float]:
    """The heaviest first."""
    weights: Counter[str] = Counter()
    for candidate, weight in zip(blend.candidates, blend.weights.tolist(), strict=True):
        weights.update({candidate.model.name: weight})  # type: ignore[dict-item]
    return dict(weights.most_common())


def physics_in_words(blend: Blend) -> str:
    weights = {name: weight for name, weight in weights_by_name(blend).items() if weight >= _NAMED_WEIGHT}
    if len(weights) == 1:
        lead = blend.candidates[blend.lead].model
        return f"The scene is best explained as {_described(lead.name)}{_light(lead)}."
    parts = [f"{weight:.0%} on {_described(name)}" for name, weight in weights.items()]
    return f"The fractions rest {', '.join(parts[:-1])} and {parts[-1]}."


def _described(name: str) -> str:
    return f"{_PHYSICS.get(name, _OTHER_PHYSICS)} (the {name} model)"


def _light(model: Physics) -> str:
    return ", under uneven light" if model.traits.illuminated and model.name != "scaled" else ""
