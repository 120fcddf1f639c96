"""The command's flags, which are the fields of `Settings`."""

import argparse
from collections.abc import Container
from dataclasses import fields
from typing import Any, NoReturn

from .._settings import LIBRARIES, READING, Settings
from .._version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-mlm: error: {message}. See {self.prog} --help.\n")


def _add_settings(parser: argparse.ArgumentParser, names: Container[str] | None = None) -> None:
    for item in fields(Settings):
        kind, flags = item.metadata["kind"], [f"--{item.name.replace('_', '-')}"]
        if kind is None or (names is not None and item.name not in names):
            continue
        options: dict[str, Any] = {"type": str if kind == "path" else kind, "metavar": item.metadata["metavar"]}
        if kind is bool:
            options = {"action": "store_true"}
        elif isinstance(kind, tuple):
            options = {"choices": kind}
        elif item.name == "hapke":
            options |= {"nargs": 2, "metavar": ("INCIDENCE", "EMISSION")}
        elif item.name in LIBRARIES:
            options["action"] = "append"
        parser.add_argument(*["-n"] * (item.name == "n_endmembers"), *flags, help=item.metadata["help"], **options)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-mlm", description="Unmix hyperspectral cubes under the multilinear mixing model.")
    parser.add_argument("--version", action="version", version=f"torch_mlm {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        # Only flags that were typed appear, so that they override a config. An abbreviation would break on a new flag.
        return commands.add_parser(
            name, help=about, description=about, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )

    unmix = command("unmix", "find the materials, their abundances and the probability P of another bounce")
    unmix.add_argument("cube", nargs="*", metavar="CUBE", help="reflectance; several cubes share their endmembers")
    unmix.add_argument("--config", metavar="FILE", help="settings in YAML, or a result's manifest.json; flags win")
    _add_settings(unmix)
    unmix.add_argument("--processes", type=int, metavar="N", help="share the work among N processes on this machine")
    info = command("info", "show how a cube or a library will be read")
    info.add_argument("file", metavar="FILE")
    _add_settings(info, (*READING, "endmembers", "responses"))
    demo = command("demo", "generate a scene, unmix it, print the scores and write the figures")
    demo.add_argument("--out", metavar="FOLDER", help="a new or empty folder (torch_mlm_demo)")
    return parser
