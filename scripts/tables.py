"""What the scripts share: Markdown tables, and a command line that picks sections."""

import argparse
import logging
import sys
import warnings

from public_data import ABSENT, DATA


def table(title, header, rows):
    """Rows are printed as they come."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |".replace("| -", "| −"), flush=True)


def main(about, sections, **defaults):
    """Each section is a function of the parsed options."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    for name, value in defaults.items():
        parser.add_argument(f"--{name}", type=type(value), default=value, help=f"default: {value}")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(by_name):
        parser.error(f"there is no section {unknown.pop()}; choose from {', '.join(by_name)}")
    if not DATA.is_dir():
        print(f"Skipped: {ABSENT}.", file=sys.stderr)
        return
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    for name in options.sections or by_name:
        by_name[name](options)
