"""What satellite products share: files that are named after the product, and metadata in XML."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ..._common.errors import InputError
from ..reading import Choices
from ..source import File

Files = dict[str, Path]  # One product's, by what they hold, in upper case: "B4", "QA_PIXEL", "METADATA".
NO_BANDS = "No surface reflectance bands are beside it. Download the whole level 2 product."


def group_files(paths: Iterable[Path], pattern: str) -> dict[str, Files]:
    """The files of each product. The pattern for their names has the groups `product` and `layer`."""
    products: dict[str, Files] = {}
    for path in sorted(paths):
        match = re.fullmatch(pattern, path.name, re.IGNORECASE)
        if match and not path.name.startswith("."):
            layer = re.sub("^B0", "B", match["layer"].upper())
            products.setdefault(match["product"] or "", {})[layer] = path
    return products


def choose_product(names: Iterable[str], file: File, choices: Choices) -> str:
    """The product that was chosen, or that the named file belongs to, or the folder's only one."""
    names = list(names)
    if choices.product in names:
        return choices.product
    if not file.is_folder:
        names = [name for name in names if file.path.name.startswith(name)] or names
    if not names:
        raise InputError(NO_BANDS)
    if len(names) > 1:
        raise InputError(f"{file.folder} holds {names[0]} and {names[1]}. Name one's metadata file.")
    return names[0]


def read_xml(path: Path) -> Any:
    return ElementTree.parse(path).getroot()


def elements(root: Any, *tags: str) -> list[Any]:
    """The elements that have one of these tags, in any namespace and any case."""
    return [element for element in root.iter() if element.tag.rpartition("}")[2].lower() in tags]


def numbers_in(root: Any, *tags: str) -> list[float]:
    """The numbers that those elements hold, of which each may hold several."""
    return [float(number) for element in elements(root, *tags) for number in (element.text or "").split()]
