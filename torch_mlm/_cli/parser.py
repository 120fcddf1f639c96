"""The command's flags, which are the fields of `Settings`."""

import argparse
from collections.abc import Container
from typing import Any, NoReturn

from .._common.errors import brief
from .._common.options import Option, options_of
from .._run.settings import READING, Settings
from .._version import VERSION

_CONFIG = "settings in YAML, or a result's manifest.json; flags win"
_RESULTS = "folders that unmix wrote"
_PLOTS = "measured fractions: a table with coordinates, a vector file, or an image of fractions or classes"
_NAMES = "of that image's bands, or of its class codes as in 1=grass, if it does not name them"
_CRS = "the projection of x and y in a file that states none, if it is not the image's"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-mlm: error: {brief(message)}. See {self.prog} --help.\n")


def _add_settings(parser: argparse.ArgumentParser, names: Container[str] | None = None) -> None:
    """A flag for each of the named settings, or for all that have one."""
    for name, option in options_of(Settings).items():
        if option.has_flag and (names is None or name in names):
            short = ["-n"] if name == "n_endmembers" else []
            parser.add_argument(*short, option.flag, help=option.help, **_how_to_read(option))


def _how_to_read(option: Option) -> dict[str, Any]:
    """The arguments of `add_argument` that turn a flag's text into this option's value."""

    def parse(text: str) -> object:
        try:
            return option.parse(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {option.wanted}") from None

    if bool in option.kinds:
        return {"action": "store_true" if option.default is False else argparse.BooleanOptionalAction}
    if not option.kinds:
        return {"choices": option.words}
    if tuple in option.kinds:
        return {"type": parse, "metavar": option.metavar, "nargs": 2}
    return {"type": parse, "metavar": option.metavar, "action": "append" if option.repeats else "store"}


def _add_calibrate(calibrate: argparse.ArgumentParser) -> None:
    calibrate.add_argument("spectra", nargs="?", metavar="SPECTRA", help="of mixtures, or the cube that holds plots")
    calibrate.add_argument("fractions", nargs="?", metavar="FRACTIONS", help=_PLOTS)
    calibrate.add_argument("more", nargs="*", metavar="...", help="with several cubes, the fractions come last")
    calibrate.add_argument("--fractions", dest="table", metavar="FILE", help="the same, as a flag")
    calibrate.add_argument("--names", nargs="+", metavar="NAME", help=_NAMES)
    calibrate.add_argument("--crs", help=_CRS)
    calibrate.add_argument("--out", metavar="FILE", help="a new file (calibration.json)")
    for name in ("densities", "grain-sizes"):
        calibrate.add_argument(
            f"--{name}", type=float, nargs="+", metavar="X", help="one to each material, in place of mixtures"
        )
    of_library = ("endmembers", "classes", "responses", "library_scale")
    _add_settings(calibrate, (*READING, *of_library, "model", "hapke", "illumination", "seed"))


def _add_validate(validate: argparse.ArgumentParser) -> None:
    validate.add_argument("result", nargs="+", metavar="RESULT", help=_RESULTS)
    validate.add_argument("fractions", metavar="FRACTIONS", help=_PLOTS)
    validate.add_argument("--names", nargs="+", metavar="NAME", help=_NAMES)
    validate.add_argument("--crs", help=_CRS)
    validate.add_argument("--out", metavar="FILE", help="a new file for the scatter plot (validation.png in RESULT)")


def _add_for_areas(command: argparse.ArgumentParser) -> None:
    command.add_argument("--names", nargs="+", metavar="NAME", help=_NAMES)
    command.add_argument("--zones", metavar="FILE", help="polygons or a label image, for a table of each")
    command.add_argument("--zone-names", metavar="COLUMN", help="the field that names the zones")
    command.add_argument("--crs", help=_CRS)
    command.add_argument("--confidence", type=float, metavar="LEVEL", help="of the intervals (the run's, or 0.9)")


def _add_change(change: argparse.ArgumentParser) -> None:
    change.add_argument("cubes", nargs="*", metavar="CUBE", help="the earlier date, and then the later")
    for side in ("before", "after"):
        change.add_argument(f"--{side}", nargs="+", metavar="TILE", help="in place of a cube, that date's tiles")
    change.add_argument(
        "--plots", nargs="+", metavar="FILE", help="visited twice: one table with dates, or one to each"
    )
    _add_for_areas(change)
    change.add_argument("--config", metavar="FILE", help=_CONFIG)
    change.add_argument("--out", metavar="FOLDER", help="a new or empty folder (AFTER_change)")
    _add_settings(change, set(options_of(Settings)) - {"confidence", "out"})


def _add_summarize(summarize: argparse.ArgumentParser) -> None:
    summarize.add_argument("result", nargs="+", metavar="RESULT", help=_RESULTS)
    summarize.add_argument("--plots", metavar="FILE", help=_PLOTS)
    _add_for_areas(summarize)
    summarize.add_argument(
        "--out", action="append", metavar="FILE", help="a new .csv or .gpkg file (both, as summary.* in RESULT)"
    )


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
    unmix.add_argument("--config", metavar="FILE", help=_CONFIG)
    _add_settings(unmix)
    unmix.add_argument("--processes", type=int, metavar="N", help="share the work among N processes on this machine")
    info = command("info", "show how a cube or a library will be read")
    info.add_argument("file", metavar="FILE")
    _add_settings(info, (*READING, "endmembers", "responses", "library_scale", "classes"))
    _add_calibrate(command("calibrate", "learn from weighed mixtures or field plots, for unmix --calibration"))
    _add_validate(command("validate", "compare results with measured fractions"))
    _add_summarize(command("summarize", "give each class's share and area, by zone and date, corrected by plots"))
    _add_change(command("change", "map what has changed between two dates, apart from their light and season"))
    demo = command("demo", "generate a scene, unmix it, print the scores and write the figures")
    demo.add_argument("--out", metavar="FOLDER", help="a new or empty folder (torch_mlm_demo)")
    command("compile", "compile all the kernels now, and not on their first use, as for a container's image")
    return parser
