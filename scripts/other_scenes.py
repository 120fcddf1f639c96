"""The tables of docs/accuracy.md on other people's scenes, libraries and faults, which accuracy.py prints."""

import numpy as np
from hard_scenes import FAULTS, disguised, left_out, resembling, spoiled, with_rare
from public_data import rms, synthetic, truth, usgs, usgs_names
from tables import table

from torch_mlm import score, unmix
from torch_mlm._methods.likeness import GOOD, likeness


def by_class(result, scene):
    """The mean absolute error, and the coverage and width of the intervals if there are any."""
    order = [result.class_names.index(name) for name in scene.names]
    error = abs(result.class_abundances[:, order] - scene.abundances).mean()
    if result.class_abundances_interval is None:
        return error, np.nan, np.nan
    low, high = result.class_abundances_interval[:, order].transpose(2, 0, 1)
    return error, np.mean((low <= scene.abundances) & (scene.abundances <= high)), np.mean(high - low)


def faults(options):
    def row(fault):
        scenes = (spoiled(fault, seed) for seed in range(options.seeds // 4))
        angles = np.array([score(unmix(scene.cube, 4), scene)["sam"] for scene in scenes])
        scene, flat = spoiled(fault, 1), spoiled(fault, 1, max_probability=0)
        low, high = np.moveaxis(
            unmix(scene.cube, endmembers=scene.endmembers, uncertainty=True).abundances_interval, -1, 0
        )
        flagged = unmix(flat.cube, endmembers=flat.endmembers, uncertainty=True).scattering_significant.mean()
        held = np.mean((low <= scene.abundances) & (scene.abundances <= high))
        return (
            fault,
            f"{np.median(angles):.2f}°",
            f"{(angles < 1).sum()} of {len(angles)}",
            f"{held:.0%}",
            f"{flagged:.0%}",
        )

    table("Faults", ["fault", "SAM", "under 1°", "coverage of A", "linear pixels flagged"], map(row, FAULTS))


def libraries(options):
    library, (wavelengths, names), dc2 = usgs(), usgs_names(), truth("dc2")

    def row(title, make, alter):
        exact = kept = extra = 0
        for seed in range(40, 50):
            scene = make(seed)
            true = {int(abs(library - spectrum).sum(1).argmin()) for spectrum in scene.endmembers}
            found = set(unmix(scene.cube, endmembers=alter(library, seed), select="auto").library_index.tolist())
            exact, kept, extra = (
                exact + (found == true),
                kept + len(found & true) / len(true),
                extra + len(found) - len(true),
            )
        return title, f"{exact} of 10", f"{kept / 10:.0%}", extra

    cases = {"the paper's": lambda seed: synthetic(seed=seed), "with a fifth in 0.5% of the pixels": with_rare}
    kinds = {"": lambda spectra, _: spectra, ", resembling library": resembling}
    rows = (row(name + kind, make, alter) for kind, alter in kinds.items() for name, make in cases.items())
    table("Selection among 498", ["scene", "exactly right", "true spectra kept", "surplus spectra"], rows)
    result = unmix(dc2.cube, endmembers=dc2.library, select="auto")
    error = result.abundances - dc2.abundances[..., dc2.library_index.argsort()]
    print(
        f"\ndc2: {set(result.library_index) == set(dc2.library_index)}, "
        f"{20 * np.log10(rms(dc2.abundances) / rms(error)):.1f} dB."
    )
    for noise in (0, 0.002):
        scores = likeness(
            disguised(library, 9) + np.random.default_rng(0).normal(0, noise, library.shape), library, wavelengths
        )[0]
        right = [names[j].split()[0] == own.split()[0] for own, j in zip(names, scores.argmax(1), strict=True)]
        print(f"Named rightly with noise of {noise}: {np.mean(right & (scores.max(1) >= GOOD)):.0%}.")


def classes(options):
    def covered(title, scenes):
        def run(method):
            found = [
                by_class(unmix(s.cube, endmembers=s.library, classes=s.classes, method=method, seed=i), s)
                for i, s in enumerate(scenes)
            ]
            return np.array(found)

        (error, held, width), plain = run("cover").T, run("auto")[:, 0]
        return (
            title,
            f"{plain.mean():.3f}",
            f"{error.mean():.3f} ({error.max():.3f})",
            f"{(error <= plain).sum()} of {len(scenes)}",
            f"{held.mean():.0%}",
            f"{width.mean():.2f}",
        )

    cases = {
        "berlin": [truth("berlin")] * 5,
        "spectra left out of the library": [left_out(seed) for seed in range(10, 15)],
    }
    table(
        "Cover",
        ["pixels", "ordinary MAE", "cover: mean (worst)", "no worse", "coverage", "width"],
        map(covered, cases, cases.values()),
    )
