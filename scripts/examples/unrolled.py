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
STAGES = 4
SPACINGS = (1, 2, 4, 7)
WIDTH = 8
STEPS = 300
PEAK_LEARNING_RATE = 0.02
UNSEEN = range(300_000, 300_010)  # Seeds that neither training nor tuning has met.


class Smoother(nn.Module):
    """Averages maps (rows, columns, channels) over ever wider neighbours. A small CNN says how much each one counts."""

    def __init__(self):
        super().__init__()
        self.cnns = nn.ModuleList(
            nn.Sequential(nn.Conv2d(5, WIDTH, 1), nn.SiLU(), nn.Conv2d(WIDTH, 1, 3, padding=1)) for _ in SPACINGS
        )

    def forward(self, maps, guide):
        """`guide` holds the pixels in a few channels, in units of their noise."""
        rows, columns, count = maps.shape
        both = torch.cat([maps, guide], 2).movedim(2, 0)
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
        return both[:count].movedim(0, 2)


class Unrolled(nn.Module):
    """An image (rows, columns, bands) and endmembers (m, bands) to abundances (rows, columns, m)."""

    def __init__(self):
        super().__init__()
        self.layer = UnmixingLayer(tol=1e-5)
        self.smoothers = nn.ModuleList(Smoother() for _ in range(STAGES))
        self.log_strengths = nn.Parameter(torch.tensor([-1.0] + [0.0] * (STAGES - 1)))
        self.gains = nn.Parameter(torch.tensor([[0.5, 1.0]] * (STAGES - 1)))

    def forward(self, X, E):
        m = len(E)
        noise = X.diff(2).square().mean() / 6  # Its variance, since spectra are smooth.
        # Mixtures lie close to the span of the spectra and their products, so a few axes hold all but the noise.
        axes = torch.linalg.svd(torch.cat([E, (E[:, None] * E).flatten(0, 1)]), full_matrices=False).Vh[: 2 * m]
        guide = X @ axes[:m].T / noise.sqrt()
        strengths = noise * (3 * self.log_strengths).exp()
        first, *later = self.smoothers
        pixels = first(X @ axes.T, guide) @ axes
        A, P = self.layer(pixels, E, prior=X.new_full((*X.shape[:2], m), 1 / m), strength=strengths[0])
        for smoother, (blend, gain), strength in zip(later, self.gains, strengths[1:], strict=True):
            # The residual is smoothed too, and gives back what smoothing took before.
            maps = torch.cat([A, P[..., None], (X - torch_mlm.mix(E, A, P)) @ axes.T], 2)
            smooth_A, smooth_P, residual = smoother(maps, guide).split([m, 1, len(axes)], 2)
            prior = A.lerp(smooth_A, blend.clamp(0, 1))
            P = P.lerp(smooth_P[..., 0], blend.clamp(0, 1))
            pixels = torch_mlm.mix(E, prior, P) + gain * residual @ axes
            A, P = self.layer(pixels, E, prior=prior, strength=strength)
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
