"""One small network for Berlin's six classes, trained on the library alone: with our decoder, and without.

Without the decoder, the training pixels are linear mixtures. With it they also scatter, and the network must explain
the real, unlabelled pixels through it. The mapped fractions serve only for the score.
"""

import numpy as np
import torch
from public_data import truth
from torch import nn

from torch_mlm.nn import MultilinearDecoder, spectral_angle

STEPS = 1200
BATCH = 128
WIDTH = 96
PEAK_LEARNING_RATE = 0.01
SPECTRA_IN_PIXEL = 4
HIGHEST_PROBABILITY = 0.3
NOISE = 0.003
RECONSTRUCTION_WEIGHT = 0.3
SEEDS = 3


class Network(nn.Module):
    """Spectra to the abundance of each spectrum of the library, and P."""

    def __init__(self, library):
        super().__init__()
        count, bands = library.shape
        self.mean = library.mean(0)
        self.deviation = library.std(0)
        self.layers = nn.Sequential(nn.Linear(bands, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 1 + count))

    def forward(self, spectra):
        logits = self.layers((spectra - self.mean) / self.deviation)
        return logits[:, 1:].softmax(1), logits[:, 0].sigmoid()


def draw_abundances(count):
    """A batch of pixels, each with a few of so many spectra. Squaring the amounts makes one of them lead."""
    chosen = torch.randint(count, (BATCH, SPECTRA_IN_PIXEL))
    amounts = torch.zeros(BATCH, count).scatter_add(1, chosen, torch.rand(BATCH, SPECTRA_IN_PIXEL) ** 2)
    return amounts / amounts.sum(1, keepdim=True)


def mean_absolute_error(with_decoder, seed):
    """Train one network, and score its fractions of the classes."""
    city = truth("berlin")
    pixels = torch.tensor(city.cube)
    library = torch.tensor(city.library)
    to_classes = torch.tensor(city.classes[:, None] == city.names).float()
    decoder = MultilinearDecoder(library).requires_grad_(False)

    torch.manual_seed(seed)
    network = Network(library)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_LEARNING_RATE, STEPS)
    for _ in range(STEPS):
        A = draw_abundances(len(library))
        mixed = decoder(A, HIGHEST_PROBABILITY * torch.rand(BATCH)) if with_decoder else A @ library
        predicted, _ = network(mixed + NOISE * torch.randn_like(mixed))
        loss = ((predicted - A) @ to_classes).abs().mean()
        if with_decoder:
            real = pixels[torch.randint(len(pixels), (BATCH,))]
            loss = loss + RECONSTRUCTION_WEIGHT * spectral_angle(decoder(*network(real)), real)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    with torch.no_grad():
        predicted, _ = network(pixels)
    return float(abs((predicted @ to_classes).numpy() - city.abundances).mean())


if __name__ == "__main__":
    for name, with_decoder in (("without", False), ("with", True)):
        errors = [mean_absolute_error(with_decoder, seed) for seed in range(SEEDS)]
        print(f"{name} the decoder: mean absolute error {np.mean(errors):.3f} ({min(errors):.3f} to {max(errors):.3f})")
