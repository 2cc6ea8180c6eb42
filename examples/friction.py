"""Coulomb friction as a variational inequality on cones: a table on four legs is pushed ever harder.

Each contact has an impulse r in its friction cone, and a velocity u = W r + q. Adding μ‖sliding speed‖ to the normal
velocity turns Coulomb's law into a variational inequality (De Saxcé's form), which is not monotone.
"""

import numpy as np

import equipoise as ep

friction, mass, weight = 0.4, np.diag([10, 10, 10, 1, 1, 2]), 98.1
legs = np.array([[x, y, -0.3] for x in (-0.5, 0.5) for y in (-0.4, 0.4)])
# From the table's velocity and spin to each leg's velocity, with the normal component first.
to_legs = np.array([np.r_[axis, np.cross(leg, axis)] for leg in legs for axis in np.eye(3)[[2, 0, 1]]])
response = to_legs @ np.linalg.inv(mass)

m = ep.Model()
push = m.parameter("push", 0.0)
r = m.variable("impulse", (4, 3), within=ep.Product(*[ep.SecondOrderCone(3, friction)] * 4))
load = push * np.array([1, 0, 0, 0, 0, 0.1]) - weight * np.eye(6)[2]
u = (response @ (to_legs.T @ r.ravel() + load)).reshape(4, 3)
sliding = np.linalg.norm(u[:, 1:], axis=1)
m.complement("contact", u + friction * sliding[:, None] * np.array([1, 0, 0]), r)

solver = m.solver()
print("push  fastest leg  normal impulses")
for strength in 10, 30, 50, 70:
    solver.update({"push": strength})
    result = solver.solve()
    if not result.success:
        raise SystemExit(result.message)
    print(f"{strength:4}{result[sliding].max():13.3f}  {result['impulse'][:, 0].round(1)}")
