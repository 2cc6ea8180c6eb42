"""The two tables of Quoc and Muu, "Implementable quadratic regularization methods for solving pseudomonotone
equilibrium problems", section 5."""

import numpy as np

import equipoise as ep

P = np.array([[3.1, 2, 0, 0, 0], [2, 3.6, 0, 0, 0], [0, 0, 3.5, 2, 0], [0, 0, 2, 3.3, 0], [0, 0, 0, 0, 3]])
Q = np.array([[1.6, 1, 0, 0, 0], [1, 1.6, 0, 0, 0], [0, 0, 1.5, 1, 0], [0, 0, 1, 1.5, 0], [0, 0, 0, 0, 2]])
K = ep.Polyhedron(A=-np.ones((1, 5)), b=[1], lower=-5, upper=5)

for title, corner in ("Table 1: strongly monotone", 3), ("Table 2: monotone", 2):
    P[4, 4] = corner
    f = ep.QuadraticBifunction(P, Q, [1, -2, -1, 2, -1])
    rho = np.linalg.norm(P - Q, 2) / 4
    result = ep.solve(f, K, [1, 3, 1, 1, 2], method="extragradient", rho=rho, stop="step", tol=1e-3, history=True)
    assert result.history is not None
    print(f"{title}\n  k" + "".join(f"{f'x{i}':>10}" for i in range(1, 6)))
    for k, x in enumerate(result.history.x):
        print(f"{k:3}" + "".join(f"{value:10.5f}" for value in x))
