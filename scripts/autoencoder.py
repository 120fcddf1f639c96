"""The autoencoder beside `unmix`, with known spectra: the abundance RMSE, as a mean over three seeds.

    python scripts/autoencoder.py [varied] [noisy]

On a traced scene the seed is the network's. A noisy scene is also drawn from it.
"""

import logging
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from pytorch_lightning import Trainer

from torch_mlm import make_scene, unmix
from torch_mlm.lightning import CubeDataModule, MultilinearAutoencoder

TRACED = Path(__file__).resolve().parents[2] / "shared" / "data" / "traced"
SEEDS = range(3)
EPOCHS = 15


def roughness(now):
    """The total variation of a batch of patches."""
    return now.abundances.diff(dim=1).abs().mean() + now.abundances.diff(dim=2).abs().mean()


def trained(cube, E, seed, patch_size=None, **options):
    network = MultilinearAutoencoder(E, seed=seed, **options)
    Trainer(max_epochs=EPOCHS, barebones=True, limit_val_batches=0).fit(
        network, CubeDataModule(cube, patch_size, seed=seed)
    )
    return network.unmix(cube)[0]


def varied():
    """The network starts from the spectra as `unmix` adapts them to the multilinear model."""
    for name in ("orchard_varied", "forest_varied", "crop_varied", "city_varied"):
        scene = np.load(TRACED / f"{name}.npz")
        cube, truth = scene["cube"], scene["abundances"]
        adapted = unmix(cube, endmembers=scene["endmembers"], model="multilinear", adapt=True)
        yield name, "unmix", unmix(cube, endmembers=scene["endmembers"]).abundances - truth
        yield name, "unmix, multilinear", adapted.abundances - truth
        for seed in SEEDS:
            yield name, "network", trained(cube, adapted.endmembers, seed) - truth
            yield name, "straying=4", trained(cube, adapted.endmembers, seed, straying=4) - truth


def noisy():
    for layout in ("smooth", "patches"):
        for seed in SEEDS:
            scene = make_scene(4, (64, 64), bands=50, snr=20, layout=layout, seed=seed)
            cube, E, truth = scene.cube, scene.endmembers, scene.abundances
            yield layout, "unmix", unmix(cube, endmembers=E).abundances - truth
            yield layout, 'smoothness="auto"', unmix(cube, endmembers=E, smoothness="auto").abundances - truth
            yield layout, "network", trained(cube, E, seed) - truth
            yield (
                layout,
                "penalty",
                trained(cube, E, seed, 8, context=2, penalty=lambda now: 3 * roughness(now)) - truth,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    for part in sys.argv[1:] or ["varied", "noisy"]:
        errors = defaultdict(list)
        for scene, method, error in {"varied": varied, "noisy": noisy}[part]():
            errors[scene, method].append(np.sqrt(np.mean(error**2)))
        for (scene, method), values in errors.items():
            print(f"{scene}, {method}: {np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})")
