"""Learning from 100 labelled pixels through `UnmixingLayer`, beside ridge regression and `calibrate`.

The scenes are simulations. Their light was traced through leaves and buildings, so no mixing model made them, and their
cover is known exactly. All the methods see the same pixels, and are scored on the others. It needs scikit-learn.

    python scripts/examples/learn_through_layer.py [SCENE ...]
"""

import sys
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from torch import nn

import torch_mlm
from torch_mlm.nn import UnmixingLayer

TRACED = Path(__file__).resolve().parents[3] / "shared" / "data" / "traced"
LABELLED = 100
COMPONENTS = 16
WAVES = 8
STEPS = 100
DECAY = 1e-3  # Of the regression's weights.
DRAWS = 3


class Corrected(nn.Module):
    """The layer's spectra, and what the physics gets wrong: which bands to trust, and a regression as the prior."""

    def __init__(self, model, endmembers, pixels, cover):
        super().__init__()
        self.layer = UnmixingLayer(model=model, tol=1e-5)
        self.endmembers = nn.Parameter(endmembers.clone())
        self.mean = pixels.mean(0)
        _, sizes, axes = torch.linalg.svd(pixels - self.mean, full_matrices=False)
        spreads = sizes[:COMPONENTS] / len(pixels) ** 0.5
        self.whitening = axes[:COMPONENTS].T / (spreads + 0.03 * spreads[0])
        self.slopes = nn.Parameter(torch.zeros(COMPONENTS, len(endmembers)))
        self.usual = nn.Parameter(cover.mean(0))
        self.waves = torch.cos(torch.pi * torch.outer(torch.arange(WAVES), torch.linspace(0, 1, pixels.shape[1])))
        self.log_weights = nn.Parameter(torch.zeros(WAVES))
        self.log_strength = nn.Parameter(torch.tensor(-3.0))

    def forward(self, pixels):
        weights = (self.log_weights @ self.waves).exp()
        prior = self.usual + (pixels - self.mean) @ self.whitening @ self.slopes
        return self.layer(pixels, self.endmembers, weights, prior=prior, strength=self.log_strength.exp())[0]


def learn(model, endmembers, pixels, cover):
    network = Corrected(model, endmembers, pixels, cover)
    slow = {"params": [network.endmembers, network.slopes, network.usual], "lr": 0.01}
    optimizer = torch.optim.Adam([slow, {"params": [network.log_weights, network.log_strength], "lr": 0.1}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        loss = (network(pixels) - cover).square().mean() + DECAY * network.slopes.square().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        network.endmembers.data.clamp_(0, 1)
    return network.requires_grad_(False)


def errors_of(scene_name, seed):
    """Each method's abundance RMSE on the unlabelled pixels. The seed picks the labelled ones."""
    with np.load(TRACED / f"{scene_name}.npz") as scene:
        pixels, cover = (torch.tensor(scene[name]).flatten(0, -2) for name in ("cube", "abundances"))
        given = torch.tensor(scene["endmembers"])
    order = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(seed))
    X, A, unseen = pixels[order[:LABELLED]], cover[order[:LABELLED]], pixels[order[LABELLED:]]
    calibration = torch_mlm.calibrate(X.numpy(), A.numpy(), given.numpy())
    estimates = {
        "as given": UnmixingLayer()(unseen, given)[0],
        "linear": learn("linear", given, X, A)(unseen),
        "multilinear": learn("multilinear", given, X, A)(unseen),
        "ridge": torch.tensor(RidgeCV(np.logspace(-6, 1, 15)).fit(X.double(), A).predict(unseen.double())),
        "calibrate": torch_mlm.unmix(unseen, calibration=calibration).abundances,
    }
    return {name: (found - cover[order[LABELLED:]]).square().mean().sqrt().item() for name, found in estimates.items()}


if __name__ == "__main__":
    for name in sys.argv[1:] or ["orchard_varied"]:
        draws = [errors_of(name, seed) for seed in range(DRAWS)]
        means = [f"{method} {np.mean([errors[method] for errors in draws]):.3f}" for method in draws[0]]
        print(f"{name}: {', '.join(means)}", flush=True)
