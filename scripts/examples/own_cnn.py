"""A CNN of your own in front of the multilinear decoder, on channels-first images."""

import torch
from torch import nn

import torch_mlm
from torch_mlm.nn import MixtureHead, MultilinearDecoder, reconstruction_error

cube = torch.tensor(torch_mlm.make_scene(3, (32, 32), bands=50, layout="smooth").cube, dtype=torch.float32)
images = cube.movedim(-1, 0).unsqueeze(0)  # (batch, bands, rows, columns)

encoder = nn.Sequential(nn.Conv2d(50, 32, 3, padding=1, padding_mode="replicate"), nn.GELU(), MixtureHead(32, 3, dim=1))
decoder = MultilinearDecoder(torch_mlm.unmix(cube, 3).endmembers, dim=1)
optimizer = torch.optim.Adam([{"params": encoder.parameters()}, {"params": decoder.parameters(), "lr": 1e-4}], 5e-3)

losses = []
for _ in range(150):
    loss = reconstruction_error(decoder(*encoder(images)), images, dim=1)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
print(f"The reconstruction error fell from {losses[0]:.2g} to {losses[-1]:.2g}.")
