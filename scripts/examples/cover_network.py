"""One small network for Berlin's six classes, trained on the library alone: with our decoder, and without.

Without it, the training pixels are linear mixtures. With it they also scatter, and the network must explain the real,
unlabelled pixels through it. The mapped fractions serve only for the score.
"""

from pathlib import Path

import numpy as np
import torch

from torch_mlm.nn import MultilinearDecoder, spectral_angle

city = np.load(Path(__file__).resolve().parents[3] / "shared" / "data" / "truth" / "berlin.npz")
X, library = torch.tensor(city["cube"]), torch.tensor(city["library"])
members = torch.tensor(city["classes"][:, None] == city["names"]).float()
decoder = MultilinearDecoder(library).requires_grad_(False)


def train(with_layers, seed, steps=1200):
    torch.manual_seed(seed)
    network = torch.nn.Sequential(torch.nn.Linear(177, 96), torch.nn.ReLU(), torch.nn.Linear(96, len(library) + 1))
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, steps)

    def predict(spectra):
        found = network((spectra - library.mean(0)) / library.std(0))
        return found[:, 1:].softmax(1), found[:, 0].sigmoid()

    for _ in range(steps):
        A = torch.zeros(128, len(library)).scatter_add(
            1, torch.randint(len(library), (128, 4)), torch.rand(128, 4) ** 2
        )
        A /= A.sum(1, keepdim=True)
        mixed = decoder(A, 0.3 * torch.rand(128)) if with_layers else A @ library
        loss = ((predict(mixed + 0.003 * torch.randn_like(mixed))[0] - A) @ members).abs().mean()
        if with_layers:
            real = X[torch.randint(len(X), (128,))]
            loss = loss + 0.3 * spectral_angle(decoder(*predict(real)), real)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return float(abs((predict(X)[0] @ members).detach().numpy() - city["abundances"]).mean())


errors = {name: [train(flag, seed) for seed in range(3)] for name, flag in (("without", False), ("with", True))}
for name, found in errors.items():
    print(f"{name} our layers: mean absolute error {np.mean(found):.3f} ({min(found):.3f} to {max(found):.3f})")
