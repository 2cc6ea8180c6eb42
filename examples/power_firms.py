"""Three generators compete over a day. Each has its own ramping limits, and all share a cap on emissions."""

import numpy as np

import equipoise as ep

hours = np.arange(24)
firms = {"coal": (18, 1.0, 2), "gas": (30, 0.4, 10), "hydro": (5, 0.0, 30)}  # cost, emissions, ramp

m = ep.Model()
cap = m.parameter("cap", 600.0)
output = m.variable("output", (list(firms), 24), lower=0, upper=45)
price = 110 - 35 * np.cos(hours * np.pi / 12) - output.sum(axis=0)
for name, (cost, _, ramp) in firms.items():
    own = output[name]
    m.player(name, own, maximize=((price - cost) * own - 0.002 * own**3).sum())
    m.constraint(f"{name} ramp", [np.diff(own) <= ramp, np.diff(own) >= -ramp], player=name)
m.constraint("reservoir", output["hydro"].sum() <= 400, player="hydro")
m.constraint("emissions", sum(rate * output[name].sum() for name, (_, rate, _) in firms.items()) <= cap)

solver = m.solver()
for tonnes in 700, 500, 300:
    solver.update({"cap": tonnes})
    result = solver.solve()
    print(
        f"cap {tonnes}: {result.status}, mean price {result[price.mean()]:.1f},",
        f"permit {result['emissions']:.1f}, water value {result['reservoir']:.1f}",
    )
