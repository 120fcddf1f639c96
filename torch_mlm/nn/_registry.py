"""Mixing models by a key of text, because a registered operator takes no objects."""

import json
import weakref
from functools import cache

from .._models import Physics, make_model
from .._models.describe import describe

_USERS_MODELS: weakref.WeakValueDictionary[str, Physics] = weakref.WeakValueDictionary()


def key_of(model: Physics) -> str:
    """A built-in model's key holds in any process. A user's holds in this one, for as long as the model lives."""
    settings = describe(model)["settings"]
    if settings is not None:
        return json.dumps(settings)
    key = f"{model.name} at {id(model)}"
    _USERS_MODELS[key] = model
    return key


def model_of(key: str) -> Physics:
    """The inverse of `key_of`."""
    return _USERS_MODELS[key] if key in _USERS_MODELS else _built_in(key)


@cache
def _built_in(key: str) -> Physics:
    return make_model(**json.loads(key))
