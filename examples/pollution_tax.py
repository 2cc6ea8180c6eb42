"""Choosing a tax on emissions by gradient ascent, with `adjoint` differentiating through the market."""

import numpy as np

import equipoise as ep

cost, emissions, damage = np.array([10.0, 16, 24]), np.array([1.0, 0.6, 0.1]), 30.0
# Cournot firms face the price 100 − total output, so firm i's marginal loss is cost + x[i] + Σx − 100.
solver = ep.Solver(ep.AffineVI(np.eye(3) + 1, cost - 100), ep.Box(0, [30, 30, 30]))

tax = 0.0
for step in range(40):
    solver.update(q=cost + tax * emissions - 100)
    x = solver.solve().x
    welfare = 100 * x.sum() - x.sum() ** 2 / 2 - (cost + damage * emissions) @ x
    # The chain rule: welfare depends on x, x on q, and q on the tax.
    slope = solver.adjoint(100 - x.sum() - cost - damage * emissions).q @ emissions
    if step % 8 == 0:
        print(f"tax {tax:6.2f}  welfare {welfare:8.2f}  outputs {x.round(2)}")
    tax += 2 * slope

assert abs(slope) < 1e-2
print(f"the best tax is {tax:.2f}")
