"""The paper's solver in a bare torch loop."""

import torch

import torch_mlm

X = torch.tensor(torch_mlm.make_scene(4, (50, 50)).cube, dtype=torch.float32)
E = torch_mlm.vca(X, 4).clamp(0, 1)
model = torch_mlm.MultilinearMixture(E, torch_mlm.fcls(X, E))
optimizer = torch_mlm.ProjectedBCD(model, X)

losses = []
while not optimizer.status() and len(losses) < 500:
    losses.append(optimizer.step().item())
print(f"L fell from {losses[0]:.1f} to {losses[-1]:.1f} in {len(losses)} sweeps.")
