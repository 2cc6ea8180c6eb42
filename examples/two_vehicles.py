"""Two vehicles cross paths. Each plans its own moves over a rolling horizon, and they must keep their distance."""

import numpy as np

import equipoise as ep

HORIZON, DISTANCE = 8, 1.0
goals, places = np.array([[4.0, 0], [0.3, 4]]), np.array([[-4.0, 0], [0.3, -4.4]])

m = ep.Model()
start = m.parameter("start", places)
move = m.variable("move", (2, HORIZON, 2), lower=-0.4, upper=0.4)
path = start[:, None] + np.cumsum(move, axis=1)
for i in range(2):
    m.player(f"vehicle {i}", move[i], minimize=((path[i] - goals[i]) ** 2).sum() + 10 * (move[i] ** 2).sum())
m.constraint("apart", ((path[0] - path[1]) ** 2).sum(axis=1) >= DISTANCE**2)

solver, closest = m.solver(), np.inf
for _ in range(35):
    solver.update({"start": places})
    result = solver.solve()
    if not result.success:
        raise SystemExit(result.message)
    places = places + result["move"][:, 0]
    closest = min(closest, float(np.linalg.norm(places[0] - places[1])))
print(f"closest approach {closest:.3f}; distance from the goals {np.linalg.norm(places - goals, axis=1).round(2)}")
