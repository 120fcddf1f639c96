"""Endmembers learned end to end, from field plots at which only the first material's cover was measured."""

import torch

import torch_mlm
from torch_mlm.nn import MultilinearDecoder, UnmixingLayer

plots = torch_mlm.make_scene(3, (200,), bands=50, max_probability=0.5)
X, cover = torch.tensor(plots.cube), torch.tensor(plots.abundances[:, 0])

spectra = MultilinearDecoder(torch_mlm.vca(X, 3))  # Here only a holder of endmembers that stay in [0, 1].
layer = UnmixingLayer()
material = (layer(X, spectra.endmembers)[0].detach().T @ (cover - cover.mean())).argmax()
optimizer = torch.optim.Adam(spectra.parameters(), 3e-3)

losses = []
for _ in range(100):
    abundances, _ = layer(X, spectra.endmembers)
    loss = (abundances[:, material] - cover).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
print(f"The squared error of the cover fell from {losses[0]:.2g} to {losses[-1]:.2g}.")
