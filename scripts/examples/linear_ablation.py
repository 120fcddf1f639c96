"""The autoencoder under the linear and the multilinear model, over several seeds, without any labels.

The multilinear model mixed this scene, so the gap shows what assuming the linear one costs where light does bounce.
"""

from types import SimpleNamespace

import numpy as np
from pytorch_lightning import Trainer

import torch_mlm
from torch_mlm.lightning import CubeDataModule, MultilinearAutoencoder

MATERIALS = 4
EPOCHS = 20
SEEDS = 3


def scores_of(model, scene, seed):
    """The seed sets the batches, the search for endmembers and the first weights."""
    data = CubeDataModule(scene.cube, seed=seed)
    network = MultilinearAutoencoder.from_data(data, MATERIALS, model=model, seed=seed)
    Trainer(max_epochs=EPOCHS, barebones=True).fit(network, data)
    abundances, _ = network.unmix(scene.cube)
    return torch_mlm.score(SimpleNamespace(endmembers=network.endmembers, abundances=abundances), scene)


if __name__ == "__main__":
    scene = torch_mlm.make_scene(MATERIALS, (50, 50), bands=100, max_probability=0.7)
    for model in ("linear", "multilinear"):
        runs = [scores_of(model, scene, seed) for seed in range(SEEDS)]
        for name in ("rmse_abundances", "sam"):
            values = [scores[name] for scores in runs]
            print(f"{model}: {name} {np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})")
