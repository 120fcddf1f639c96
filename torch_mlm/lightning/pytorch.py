"""The classes of `torch_mlm.lightning`, for `import lightning`."""

from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

from . import __all__, _load_class
from . import __path__ as __path__  # The same files load again under this name. See `__init__.py`.

if TYPE_CHECKING:
    from . import *  # noqa: F403

if _find_spec("lightning") is None:
    raise ImportError(f"{__name__} needs the package lightning. Install it, or import from torch_mlm.lightning.")


def __getattr__(name: str) -> type:
    return _load_class(__name__, name)


def __dir__() -> list[str]:
    return __all__
