"""A year of hourly Cournot equilibria in one batch. Three firms own six plants; the data are made up."""

import numpy as np

import equipoise as ep

sizes = [1, 2, 3]
owns = np.repeat(np.eye(3), sizes, axis=1)
marginal_cost = np.array([12.0, 18, 45, 9, 30, 70])
cost_growth = np.array([0.02, 0.03, 0.1, 0.04, 0.05, 0.2])
capacity = np.array([500.0, 300, 200, 250, 300, 150])
slope = 0.1  # price = demand level − slope · total output

# A firm's loss is its cost less its revenue. The demand level enters through q alone.
hessians = [slope * (own[:, None] + own) + np.diag(own * cost_growth) for own in owns]
solver = ep.Solver(ep.QuadraticGame(sizes, hessians, owns * marginal_cost), ep.Box(0, capacity))

hours = np.arange(8760)
demand = 170 - 45 * np.cos(2 * np.pi * hours / 24) + 35 * np.cos(2 * np.pi * hours / 8760)
year = solver.solve_batch(q=marginal_cost - demand[:, None])
assert year.success.all()

price = demand - slope * year.x.sum(axis=1)
print(year)
print(f"price: mean {price.mean():.2f}, peak {price.max():.2f}")
print("hours at full capacity, per plant:", np.isclose(year.x, capacity).sum(axis=0))
