"""Compares the two algorithms of Quoc and Muu with one written here: Popov's, which takes one section per step."""

import matplotlib.pyplot as plt
import numpy as np

import equipoise as ep

rng, n = np.random.default_rng(0), 20
root, skew = rng.normal(size=(2, n, n)) / np.sqrt(n)
Q = root @ root.T
P = Q + 0.5 * np.eye(n) + skew - skew.T
f, K = ep.QuadraticBifunction(P, Q, rng.normal(size=n)), ep.Simplex(n)
rho = 0.3 / float(np.linalg.norm(P - Q, 2))

x = y = K.project(np.zeros(n))
residuals: list[float] = []
while len(residuals) < 2000 and min(residuals, default=1) > 1e-8:
    x = f.prox(y, x, rho, K)
    y = f.prox(y, x, rho, K)
    residuals.append(ep.certify(f, K, x).residual)

figure, ax = plt.subplots(layout="constrained")
ax.plot(range(1, len(residuals) + 1), residuals, label="Popov")
print(f"{'Popov':14}{len(residuals):5} iterations")
for method in "extragradient", "linesearch":
    result = ep.solve(f, K, method=method, history=True)
    result.plot(ax=ax)
    print(f"{method:14}{result.iterations:5} iterations")
figure.savefig("methods.png")
