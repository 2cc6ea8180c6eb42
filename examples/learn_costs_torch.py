"""Learns how three firms' costs depend on fuel prices, from their outputs, by training through the equilibrium."""

import numpy as np
import torch

import equipoise as ep
from equipoise.torch import layer

m = ep.Model()
cost = m.parameter("cost", np.ones(3))
x = m.variable("output", 3, lower=0)
for i in range(3):
    m.player(f"firm {i}", x[i], maximize=x[i] * (20 - x.sum() - cost[i]))
equilibrium = layer(m.solver())

torch.manual_seed(0)
fuel = 4 * torch.rand(200, 2)
true_use = torch.tensor([[1.0, 0.2], [0.5, 0.5], [0.1, 1.2]])
observed = equilibrium({"cost": fuel @ true_use.T})["output"] + 0.05 * torch.randn(200, 3)

costs = torch.nn.Linear(2, 3, bias=False)
optimizer = torch.optim.Adam(costs.parameters(), lr=0.1)
for step in range(201):
    optimizer.zero_grad()
    misfit = (equilibrium({"cost": costs(fuel)})["output"] - observed).square().mean()
    misfit.backward()
    optimizer.step()
    if step % 50 == 0:
        print(f"step {step:3}  misfit {misfit.item():.4f}")
print("fuel used per unit", costs.weight.detach().numpy().round(2), sep="\n")
print(f"largest error {(costs.weight - true_use).abs().max().item():.3f}")
