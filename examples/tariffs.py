"""Wheat is traded between three regions. What does a tariff on imports into the first one do?"""

import numpy as np

import equipoise as ep

regions = ["EU", "Americas", "Asia"]
freight = np.array([[0, 0.2, 0.3], [0.2, 0, 0.25], [0.3, 0.25, 0]])
is_taxed = np.array([[0, 0, 0], [1, 0, 0], [1, 0, 0]])

m = ep.Model()
tariff = m.parameter("tariff", 0.0)
price = m.variable("price", regions, lower=0.01, start=1)
flow = m.variable("flow", (regions, regions), lower=0)
supply, demand = np.array([4, 14, 6]) * price**0.6, np.array([10, 5, 9]) * price**-0.8

# A route is used only if it breaks even, and each price clears its market.
m.complement("loss", (price[:, None] + freight) * (1 + tariff * is_taxed) - price[None, :], flow)
m.complement("market", supply + flow.sum(axis=0) - flow.sum(axis=1) - demand, price)

imports, rates = (flow * is_taxed).sum(), np.linspace(0, 1.2, 7)
sweep = m.solver().solve_batch({"tariff": rates})
if not sweep.success.all():
    raise SystemExit(f"not solved: {sweep.status}")
print("tariff  EU price  EU imports")
for row in zip(rates, sweep[price["EU"]], sweep[imports], strict=True):
    print("{:6.0%}{:10.3f}{:12.3f}".format(*row))
