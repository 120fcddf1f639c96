"""Endmembers learned from 100 labelled pixels through `UnmixingLayer`, under the linear and the multilinear model.

The scene is a simulated orchard. Its light was traced through the leaves, so no mixing model made it, and its cover is
known exactly. Both layers start from the materials' own spectra, see the same pixels, and are scored on all the others.

    python scripts/examples/learn_through_layer.py [SCENE ...]
"""

import sys
from pathlib import Path

import numpy as np
import torch

from torch_mlm.nn import UnmixingLayer

TRACED = Path(__file__).resolve().parents[3] / "shared" / "data" / "traced"
LABELLED = 100
STEPS = 200
LEARNING_RATE = 0.01
SEEDS = 5


def learn_endmembers(layer, start, pixels, cover):
    """The spectra with which the layer's abundances of these pixels come nearest to their true cover."""
    endmembers = start.clone().requires_grad_()
    optimizer = torch.optim.Adam([endmembers], LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        abundances, _ = layer(pixels, endmembers)
        loss = (abundances - cover).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            endmembers.clamp_(0, 1)
    return endmembers.detach()


def errors_of(model, scene_name, seed):
    """The abundance RMSE on the unlabelled pixels, before and after learning. The seed picks the labelled ones."""
    with np.load(TRACED / f"{scene_name}.npz") as scene:
        pixels = torch.tensor(scene["cube"]).flatten(0, -2)
        cover = torch.tensor(scene["abundances"]).flatten(0, -2)
        given = torch.tensor(scene["endmembers"])
    order = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(seed))
    labelled, others = order[:LABELLED], order[LABELLED:]

    layer = UnmixingLayer(model=model)
    learned = learn_endmembers(layer, given, pixels[labelled], cover[labelled])

    def rmse(endmembers):
        abundances, _ = layer(pixels[others], endmembers)
        return (abundances - cover[others]).square().mean().sqrt().item()

    return rmse(given), rmse(learned)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["orchard_varied"]:
        for model in ("linear", "multilinear"):
            before, after = np.transpose([errors_of(model, name, seed) for seed in range(SEEDS)])
            print(
                f"{name}, {model}: RMSE {before.mean():.3f} with the given spectra, and {after.mean():.3f} with "
                f"learned ones ({after.min():.3f} to {after.max():.3f} over {SEEDS} seeds)"
            )
