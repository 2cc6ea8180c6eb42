"""An American put as a sparse complementarity problem per time step, checked against a binomial tree."""

import numpy as np
import scipy.sparse as sp

import equipoise as ep

spot = strike = 100.0
rate, volatility, years = 0.05, 0.2, 1.0

# Implicit steps of the Black-Scholes equation in the log price: value ≥ payoff, and M value ≥ the later value.
points, steps = 801, 2000
log_price, h = np.linspace(-1.2, 1.2, points, retstep=True)
payoff, dt = np.maximum(strike - spot * np.exp(log_price), 0), years / steps
diffusion, drift = volatility**2 / (2 * h**2), (rate - volatility**2 / 2) / (2 * h)
bands = [-dt * (diffusion - drift), 1 + dt * (2 * diffusion + rate), -dt * (diffusion + drift)]
M = sp.diags(bands, [-1, 0, 1], shape=(points, points))

solver, value = ep.Solver(ep.AffineVI(M, -payoff), ep.Box(payoff, np.inf)), payoff
for _ in range(steps):
    solver.update(q=-value)
    value = solver.solve().x

up = np.exp(volatility * np.sqrt(dt))
odds = (np.exp(rate * dt) - 1 / up) / (up - 1 / up)
tree = np.zeros(steps + 2)
for level in range(steps, -1, -1):
    held = np.exp(-rate * dt) * (odds * tree[1:] + (1 - odds) * tree[:-1])
    tree = np.maximum(held, strike - spot * up ** np.arange(-level, level + 1, 2))

print(f"complementarity {value[points // 2]:.4f}, binomial tree {tree[0]:.4f}")
assert abs(value[points // 2] - tree[0]) < 5e-3
