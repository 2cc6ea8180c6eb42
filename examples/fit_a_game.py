"""Fits the costs of three firms to their outputs in many markets, by gradient descent through the equilibrium."""

from typing import Any

import jax
import numpy as np

import equipoise as ep
from equipoise.jax import layer

m = ep.Model()
cost, demand = m.parameter("cost", np.ones(3)), m.parameter("demand", 10.0)
x = m.variable("output", 3, lower=0)
for i in range(3):
    m.player(f"firm {i}", x[i], maximize=x[i] * (demand - x.sum() - cost[i]))
equilibrium = layer(m.solver())

rng, true_cost = np.random.default_rng(0), np.array([1.0, 2, 4])
demands = rng.uniform(6, 16, 200)


def outputs(cost: Any) -> Any:
    """All markets are solved as one batch."""
    return jax.vmap(lambda demand: equilibrium({"cost": cost, "demand": demand})["output"])(demands)


observed = outputs(true_cost) + rng.normal(0, 0.05, (len(demands), 3))
misfit_and_gradient = jax.jit(jax.value_and_grad(lambda cost: ((outputs(cost) - observed) ** 2).sum(axis=1).mean()))

guess = np.full(3, 2.0)
for step in range(101):
    misfit, gradient = misfit_and_gradient(guess)
    if step % 25 == 0:
        print(f"step {step:3}  misfit {misfit:.4f}  costs {guess.round(2)}")
    guess = guess - 0.7 * np.asarray(gradient)
print("true costs", true_cost)
