"""An unrolled network: a small CNN between a few proximal solves, trained on noisy scenes from `make_scene`.

The solves hold the physics and the pixels. The CNN only says which neighbours to average, so the trained network takes
any spectra, bands and number of materials. It is scored on unseen scenes, beside `unmix` with `smoothness="auto"`.

    python scripts/examples/unrolled.py
"""

import itertools
import time

import numpy as np
import torch
from torch import nn
from torch.nn.functional import pad

import torch_mlm
from torch_mlm.nn import UnmixingLayer

SNR = 20
LAYOUTS = ("smooth", "patches")
STAGES = 3
SPACINGS = (1, 2, 4, 7, 1)
WIDTH = 8
STEPS = 300
PEAK_LEARNING_RATE = 0.02
UNSEEN = range(100_000, 100_005)  # Seeds that training never reaches.


class Smoother(nn.Module):
    """Averages maps (channels, rows, columns) over ever wider neighbours. A small CNN says how much each one counts."""

    def __init__(self):
        super().__init__()
        self.cnns = nn.ModuleList(
            nn.Sequential(nn.Conv2d(5, WIDTH, 1), nn.SiLU(), nn.Conv2d(WIDTH, 1, 3, padding=1)) for _ in SPACINGS
        )

    def forward(self, maps, guide):
        """`guide` holds the pixels in a few channels, in units of their noise."""
        count, rows, columns = maps.shape
        both = torch.cat([maps, guide])
        ring = torch.tensor([2.0, 1, 2, 1, 0, 1, 2, 1, 2]).view(9, 1, 1)  # The pixel itself is number 4.
        for spacing, cnn in zip(SPACINGS, self.cnns, strict=True):
            padded = pad(both, [spacing] * 4, mode="replicate")
            shifts = itertools.product(range(0, 3 * spacing, spacing), repeat=2)
            neighbours = torch.stack([padded[:, i : i + rows, j : j + columns] for i, j in shifts])
            guides = neighbours[:, count:].detach()
            unlike = ((guides - guides[4]).square().sum(1) + 0.05).log() / 2
            light = (guides.square().sum(1) + 1).log() / 2
            clues = torch.broadcast_tensors(
                unlike, unlike.mean(0), 3 * (light - light[4]).tanh(), light[4] - 3, ring - 1
            )
            scores = 4 * cnn(torch.stack(clues, 1)) - unlike.exp().unsqueeze(1) / 2
            both = (scores.softmax(0) * neighbours).sum(0)
        return both[:count]


class Unrolled(nn.Module):
    """An image (rows, columns, bands) and endmembers (m, bands) to abundances (rows, columns, m)."""

    def __init__(self):
        super().__init__()
        self.layer = UnmixingLayer(tol=1e-5)
        self.smoothers = nn.ModuleList(Smoother() for _ in range(STAGES))
        self.log_strengths = nn.Parameter(torch.tensor([-0.6, 0.5, 1.0, 3.3]))
        self.gains = nn.Parameter(torch.tensor([[1.0, 1.0], [0.3, 1.0], [0.3, 1.0]]))

    def forward(self, X, E):
        noise = X.diff(2).square().mean() / 6  # Its variance, since spectra are smooth.
        axes = torch.linalg.qr(torch.cat([E, E.mean(0, keepdim=True).square()]).T).Q
        guide = (X @ axes / noise.sqrt()).movedim(2, 0)
        strengths = noise * (3 * self.log_strengths).exp()
        prior = X.new_full((*X.shape[:2], len(E)), 1 / len(E))
        A, _ = self.layer(X, E, prior=prior, strength=strengths[0])
        for smoother, gain, strength in zip(self.smoothers, self.gains, strengths[1:], strict=True):
            # What the pixels have added to the prior is smoothed too, which gives back what smoothing took before.
            smoothed, added = smoother(torch.cat([prior, A - prior], 2).movedim(2, 0), guide).movedim(0, 2).chunk(2, 2)
            prior = prior.lerp(smoothed, gain[0]) + gain[1] * added
            A, _ = self.layer(X, E, prior=prior, strength=strength)
        return A


def tensors_of(scene):
    return (torch.tensor(values).float() for values in (scene.cube, scene.endmembers, scene.abundances))


def train(steps=STEPS, side=64):
    """Each step sees a new scene, with new spectra."""
    torch.manual_seed(0)
    network = Unrolled()
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_LEARNING_RATE, steps, pct_start=0.1)
    for step in range(steps):
        bands = (50, 200, 200)[step % 3]
        X, E, truth = tensors_of(
            torch_mlm.make_scene(4, (side, side), bands=bands, snr=SNR, layout=LAYOUTS[step % 2], seed=step)
        )
        loss = (network(X, E) - truth).square().mean().log()  # So easy and hard scenes count alike.
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return network


@torch.no_grad()
def errors_of(network, scene):
    """The abundance RMSE of the layer alone, of smoothness="auto", and of the network."""
    X, E, truth = tensors_of(scene)
    smoothed = torch_mlm.unmix(X, endmembers=E, model="multilinear", smoothness="auto").abundances
    return [(A - truth).square().mean().sqrt().item() for A in (UnmixingLayer()(X, E)[0], smoothed, network(X, E))]


if __name__ == "__main__":
    start = time.process_time()
    network = train()
    print(f"Training took {time.process_time() - start:.0f} s of processor time.")
    for layout in LAYOUTS:
        for bands in (50, 224):
            scenes = [
                torch_mlm.make_scene(4, (64, 64), bands=bands, snr=SNR, layout=layout, seed=seed) for seed in UNSEEN
            ]
            alone, smoothed, unrolled = np.mean([errors_of(network, scene) for scene in scenes], 0)
            print(f"{layout}, {bands} bands: layer {alone:.3f}, smoothness {smoothed:.4f}, unrolled {unrolled:.4f}")
