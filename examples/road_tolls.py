"""A city sets tolls on Braess's network, knowing how drivers will answer.

The bridge from a to b tempts everyone, and so slows everyone down. A toll on it restores the old travel time.
"""

import numpy as np

import equipoise as ep

NODES = ["home", "a", "b", "work"]
ROADS = [("home", "a"), ("a", "work"), ("home", "b"), ("b", "work"), ("a", "b")]
FREE_TIME, CROWDING = np.array([1, 45, 45, 1, 2]), np.array([10, 1, 1, 10, 1])
arrivals = np.array([[(end == node) - (start == node) for start, end in ROADS] for node in NODES])

m = ep.Model()
names = [f"{start} to {end}" for start, end in ROADS]
trips, highest = m.parameter("trips", 4.0), m.parameter("highest toll", 0.0)
toll = m.variable("toll", names, lower=0, upper=highest)
flow = m.variable("flow", names, lower=0)
time = FREE_TIME + CROWDING * flow
m.complement("drivers", time + toll, flow)
m.constraint("conservation", arrivals[1:] @ flow == trips * np.array([0, 0, 1]))
# Among tolls that do as well, the small second term picks the lowest.
m.leader("city", toll, minimize=time @ flow + 0.01 * toll.sum())

solver = m.solver()
for limit in 0, 10, 50:
    solver.update({"highest toll": limit})
    result = solver.solve()
    print(f"tolls up to {limit}: {result['toll'].round(1)}, mean travel time {result[time @ flow / trips]:.1f}")
