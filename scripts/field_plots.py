"""The tables of docs/accuracy.md on calibrations, which accuracy.py prints."""

from types import SimpleNamespace

import numpy as np
import public_data
from public_data import DATA, rms, truth
from tables import table

from torch_mlm import calibrate, unmix

POTSDAM = DATA / "potsdam"
DRAWS = 10


def potsdam_points(name, field):
    """The spectra under a file's points that lie in a tile, a field of those points, and the wavelengths."""
    import pyogrio.raw
    import rasterio
    import shapely

    about, _, shapes, columns = pyogrio.raw.read(POTSDAM / name)
    x, y = shapely.get_coordinates(shapely.from_wkb(shapes)).T
    spectra = np.full((len(x), 224), np.nan)
    for path in sorted((POTSDAM / "tiles").glob("*.tif")):
        cube, wavelengths = public_data.as_read(path)
        with rasterio.open(path) as file:
            rows, across = map(np.array, rasterio.transform.rowcol(file.transform, x, y))
        inside = (rows >= 0) & (rows < cube.shape[0]) & (across >= 0) & (across < cube.shape[1])
        spectra[inside] = cube[rows[inside], across[inside]]
    kept = np.isfinite(spectra).any(1)
    return spectra[kept], columns[list(about["fields"]).index(field)][kept], wavelengths


def plot_sets():
    """Each has spectra, the fractions of `names`, perhaps sites, and the settings that give its library."""
    transects, city = truth("transects"), truth("berlin")
    spectra, vegetation, wavelengths = potsdam_points("veg-cover-fraction_potsdam_point.gpkg", "vegetation_fraction")
    return {
        "transects": SimpleNamespace(
            cube=transects.cube,
            abundances=transects.abundances,
            names=list(transects.names),
            sites=transects.site,
            library={"endmembers": dict(zip(transects.names, transects.endmembers, strict=True))},
            wavelengths=None,
        ),
        "berlin": SimpleNamespace(
            cube=city.cube,
            abundances=city.abundances,
            names=list(city.names),
            sites=np.arange(len(city.cube)),
            library={"endmembers": city.library, "classes": city.classes},
            wavelengths=None,
        ),
        "potsdam's vegetation": SimpleNamespace(
            cube=spectra,
            abundances=vegetation[:, None] / (100 if vegetation.max() > 1 else 1),
            names=["vegetation"],
            sites=np.arange(len(spectra)),
            library={"endmembers": POTSDAM / "library_berlin.gpkg", "classes": "level_1"},
            wavelengths=wavelengths,
        ),
    }


def on_other_plots(plots, count, seed):
    """The RMSE, the stated RMSE and the intervals' coverage. A `count` of None learns from half of the sites."""
    rng = np.random.default_rng(seed)
    sites = rng.permutation(np.unique(plots.sites))
    learned = rng.permutation(np.flatnonzero(np.isin(plots.sites, sites[: len(sites) // 2])))[:count]
    tested = ~np.isin(plots.sites, plots.sites[learned])
    measured = dict(zip(plots.names, plots.abundances[learned].T, strict=True)) | {"site": plots.sites[learned]}
    calibration = calibrate(plots.cube[learned], measured, wavelengths=plots.wavelengths, seed=seed, **plots.library)

    result = unmix(plots.cube[tested], calibration=calibration, wavelengths=plots.wavelengths)
    order = [result.class_names.index(name) for name in plots.names]
    intervals = result.abundances_interval if result.classes is None else result.class_abundances_interval
    low, high = intervals[:, order].transpose(2, 0, 1)
    known = plots.abundances[tested]
    return rms(result.class_abundances[:, order] - known), calibration.rmse, np.mean((low <= known) & (known <= high))


def field_plots(options):
    def rows():
        for name, plots in plot_sets().items():
            for count in (30, 100, None) if name == "transects" else (30, 100):
                rmse, stated, held = np.transpose([on_other_plots(plots, count, seed) for seed in range(DRAWS)])
                yield (
                    name,
                    count or "half of the sites",
                    f"{np.median(rmse):.3f}",
                    f"{np.median(stated / rmse):.2f}",
                    f"{held.mean():.0%}",
                )

    table("Field plots", ["data", "plots", "RMSE on other plots", "stated over true", "coverage"], rows())


def weighed(options):
    def row(name, mixtures, count):
        found = []
        for seed in range(200, 220):
            few, rest = np.split(np.random.default_rng(seed).permutation(len(mixtures.cube)), [count])
            try:
                calibration = calibrate(mixtures.cube[few], mixtures.abundances[few], mixtures.endmembers)
            except ValueError:  # These few do not link all the materials.
                continue
            result, known = unmix(mixtures.cube[rest], calibration=calibration), mixtures.abundances[rest]
            low, high = result.abundances_interval.transpose(2, 0, 1)
            found.append([rms(result.abundances - known), calibration.rmse, np.mean((low <= known) & (known <= high))])
        rmse, stated, held = np.transpose(found)
        errors = f"{np.median(rmse):.3f} ({rmse.max():.3f})"
        return name, count, errors, f"{np.median(stated / rmse):.2f}", f"{held.mean():.0%}"

    clay, relab = truth("clay"), public_data.powders()
    rows = (row(*case) for case in (("clay", clay, 3), ("clay", clay, 5), ("RELAB", relab, 4)))
    header = ["powders", "mixtures", "RMSE on the others: median (worst)", "stated over true", "coverage"]
    table("Weighed mixtures", header, rows)
