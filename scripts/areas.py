"""How often the intervals of `summarize` hold the true share over random draws of plots, and how wide they are."""

import numpy as np
from public_data import DATA, truth
from scipy import stats
from tables import main, table

import torch_mlm

RARE = 0.05  # Classes with a smaller share of the scene are listed apart.
HEADER = ["scene", "plots", "error of the map", "corrected", "90% intervals held", "width, against the plots' alone"]


def berlin():
    scene = truth("berlin")
    spectra = {name: scene.library[scene.classes == name].mean(0) for name in scene.names}
    return scene.cube, spectra, scene.abundances


def transects():
    """One visit to each site, so that the draws are independent."""
    scene = truth("transects")
    first = np.unique(scene.site, return_index=True)[1]
    return scene.cube[first], dict(zip(scene.names, scene.endmembers, strict=True)), scene.abundances[first]


def traced(name):
    with np.load(DATA / "traced" / f"{name}_varied.npz") as scene:
        spectra = dict(zip(scene["names"], scene["endmembers"], strict=True))
        return (
            scene["cube"].reshape(-1, scene["cube"].shape[-1]),
            spectra,
            scene["abundances"].reshape(-1, len(spectra)),
        )


def draws(result_for, measured, names, count, repeats):
    """Arrays (repeats, names). `result_for` gives the map, knowing which pixels are plots."""
    rng = np.random.default_rng(count)
    found = {key: [] for key in ("uncorrected_fraction", "fraction", "low", "high", "alone")}
    for _ in range(repeats):
        drawn = rng.choice(len(measured), count, replace=False)
        plots = {"row": drawn, "column": 0 * drawn} | dict(zip(names, measured[drawn].T, strict=True))
        rows = {row["name"]: row for row in torch_mlm.summarize(result_for(drawn), plots).rows}
        for key in ("uncorrected_fraction", "fraction", "low", "high"):
            found[key].append([rows[name][key] for name in names])
        unsampled = 1 - count / len(measured)
        found["alone"].append(2 * stats.t.ppf(0.95, count - 1) * stats.sem(measured[drawn]) * np.sqrt(unsampled))
    return {key: np.array(values) for key, values in found.items()}


def rows_of(title, count, found, shares):
    """One for the common classes and one for any rare ones, each with the range over its classes."""
    held = ((found["low"] <= shares) & (shares <= found["high"])).mean(0)
    widths = (found["high"] - found["low"]).mean(0) / found["alone"].mean(0)
    for label, chosen in ((title, shares >= RARE), (f"{title}, rare classes", shares < RARE)):
        if chosen.any():
            errors = (found[key][:, chosen] - shares[chosen] for key in ("uncorrected_fraction", "fraction"))
            yield [
                label,
                count,
                *(f"{np.sqrt(np.mean(error**2)):.3f}" for error in errors),
                f"{held[chosen].min():.0%} to {held[chosen].max():.0%}",
                f"{widths[chosen].min():.2f} to {widths[chosen].max():.2f}",
            ]


def independent(options):
    """The map comes from known spectra, and knows nothing of the plots."""
    scenes = {"berlin": berlin(), "transects": transects()} | {name: traced(name) for name in ("forest", "crop")}

    def rows():
        for title, (cube, spectra, measured) in scenes.items():
            result = torch_mlm.unmix(cube, endmembers=spectra)
            shares = measured[~result.unexplained].mean(0)
            for count in (10, 30, 100):
                found = draws(lambda _, result=result: result, measured, list(spectra), count, options.draws)
                yield from rows_of(title, count, found, shares)

    table(f"Plots that the map has not seen, {options.draws} draws", HEADER, rows())


def trained(options):
    """The same plots calibrate the map and then correct it."""
    cube, spectra, measured = transects()
    repeats = options.draws // 4

    def result_for(drawn):
        return torch_mlm.unmix(cube, calibration=torch_mlm.calibrate(cube[drawn], measured[drawn], spectra))

    def rows():
        for count in (30, 100):
            found = draws(result_for, measured, list(spectra), count, repeats)
            yield from rows_of("transects", count, found, measured.mean(0))

    table(f"Plots that trained the map, {repeats} draws", HEADER, rows())


if __name__ == "__main__":
    main(__doc__, [independent, trained], draws=500)
