"""The tables of docs/accuracy.md on the cases of ../shared/scoreboard.py, which accuracy.py prints."""

import importlib.util
from collections import defaultdict

import numpy as np
from public_data import DATA
from tables import table

from torch_mlm import unmix

MODELS = (None, "linear", "multilinear")
KEPT_OUT_SEEDS = (20, 21, 22)  # Constants were chosen on the seeds 0 to 5.


def scoreboard():
    spec = importlib.util.spec_from_file_location("scoreboard", DATA.parent / "scoreboard.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def by_family(cases):
    families = defaultdict(list)
    for case in cases:
        families[case.family].append(case)
    return families


def intervals(case):
    """How often they hold the truth, and their mean half-width."""
    result = unmix(case.cube, endmembers=case.endmembers, wavelengths=case.wavelengths, scale=1, uncertainty=True)
    low, high = np.moveaxis(result.abundances_interval, -1, 0)
    truth = case.abundances.reshape(low.shape)
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low) / 2 / max(case.error(result.abundances), 0.02)


def default(options):
    board = scoreboard()

    def rows(cases):
        errors = [[(case.family, board.known_error(case, model=model)) for case in cases] for model in MODELS]
        totals, families = zip(*map(board.score, errors), strict=True)
        for family, own in by_family(cases).items():
            cells = ["", ""]
            if own[0].abundances is not None:
                held, width = np.mean([intervals(case) for case in own], 0)
                cells = [f"{held:.0%}", f"{width:.1f}"]
            yield family, *(f"{scores[family]:.3f}" for scores in families), *cells
        yield "all", *(f"{total:.3f}" for total in totals), "", ""

    header = ["cases", "default", "linear", "multilinear", "intervals hold", "half-width over RMSE"]
    table("Known spectra: tuned on", header, rows(list(board.cases())))
    if options.traced:
        table("Known spectra: kept out", header, rows(list(board.traced(options.traced))))


def windows(options):
    board = scoreboard()
    first, *others = (list(board.blind_cases(seed, options.traced or DATA / "traced")) for seed in KEPT_OUT_SEEDS)
    cases = first + [case for more in others for case in more if not case.family.startswith("traced")]
    rivals = {}, {"finder": "nfindr", "linear": True}
    errors = [[(case.family, board.blind_error(case, **rival)) for case in cases] for rival in rivals]
    totals, families = zip(*map(board.score, errors), strict=True)

    def row(family, own):
        misses = [abs(len(unmix(case.cube, scale=1).endmembers) - len(case.endmembers)) for case in own]
        worst = max(error for name, error in errors[0] if name == family)
        ours, theirs = (scores[family] for scores in families)
        return family, f"{ours:.3f} ({worst:.3f})", f"{theirs:.3f}", f"{misses.count(0)} of {len(own)}", max(misses)

    rows = [row(*pair) for pair in by_family(cases).items()] + [["all", *(f"{t:.3f}" for t in totals), "", ""]]
    table("Blind, kept out", ["cases", "ours (worst)", "N-FINDR", "count right", "its largest miss"], rows)
