"""A CNN of your own in front of the multilinear decoder, on channels-first images."""

import torch
from torch import nn

import torch_mlm
from torch_mlm.nn import MixtureHead, MultilinearDecoder, reconstruction_error

MATERIALS = 3
BANDS = 50
FEATURES = 32

scene = torch_mlm.make_scene(MATERIALS, (32, 32), bands=BANDS, layout="smooth")
cube = torch.tensor(scene.cube, dtype=torch.float32)
images = cube.movedim(-1, 0).unsqueeze(0)  # (batch, bands, rows, columns)

encoder = nn.Sequential(
    nn.Conv2d(BANDS, FEATURES, 3, padding=1, padding_mode="replicate"),
    nn.GELU(),
    MixtureHead(FEATURES, MATERIALS, dim=1),
)
decoder = MultilinearDecoder(torch_mlm.unmix(cube, MATERIALS).endmembers, dim=1)
# The fit alone does not fix the endmembers, so they start from the blind search and move slowly.
groups = [{"params": encoder.parameters(), "lr": 5e-3}, {"params": decoder.parameters(), "lr": 1e-4}]
optimizer = torch.optim.Adam(groups)

losses = []
for _ in range(150):
    abundances, probability = encoder(images)
    loss = reconstruction_error(decoder(abundances, probability), images, dim=1)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
print(f"The reconstruction error fell from {losses[0]:.2g} to {losses[-1]:.2g}.")
