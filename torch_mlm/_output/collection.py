"""What a run on several cubes writes beside their folders: joined maps, and one report."""

from collections.abc import Iterable
from pathlib import Path

from .._layers import LayeredResult
from .._report import page
from .formats import FORMATS


def write_collection(root: Path, folders: Iterable[str]) -> None:
    """`folders` name the finished results in `root`, which one unmixer made."""
    results = {folder: LayeredResult.from_folder(root / folder) for folder in folders}
    images = {folder: layered for folder, layered in results.items() if layered.is_image}
    if len(images) > 1:
        settings = next(iter(images.values())).result.record["settings"]
        FORMATS[settings["format"]].combine(images, root)
    page.write_report(results, root / "report.html")
