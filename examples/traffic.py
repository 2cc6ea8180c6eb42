"""Wardrop equilibrium on a small network whose costs are asymmetric, so that no potential function exists."""

import numpy as np

import equipoise as ep

links = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]
free_time, capacity = np.array([4.0, 9, 1, 9, 4]), np.array([6.0, 8, 5, 8, 6])
# Traffic on one link also delays another at a junction, and not the other way round.
load = np.eye(5)
load[2, 1], load[3, 4] = 0.4, 0.2


def travel_times(flow: np.ndarray) -> np.ndarray:
    times: np.ndarray = free_time * (1 + 0.5 * (load @ flow / capacity) ** 4)
    return times


tails, heads = np.transpose(links)
arrivals = np.eye(4)[:, heads] - np.eye(4)[:, tails]
result = ep.solve(ep.VI(travel_times), ep.Polyhedron(A_eq=arrivals, b_eq=[-10, 0, 0, 10], lower=0))

times = travel_times(result.x)
for link, flow, time in zip(links, result.x, times, strict=True):
    print(f"link {link}: flow {flow:5.2f}, time {time:5.2f}")
routes = [times[route].sum() for route in ([0, 3], [1, 4], [0, 2, 4])]
print("every route takes the same time:", np.round(routes, 4))
assert np.ptp(routes) < 1e-5
