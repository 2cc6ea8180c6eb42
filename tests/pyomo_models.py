"""Pyomo models that both the plugin and the command are tested on."""

import pyomo.environ as pyo


def priced_program(sense):
    """Its solution is (2, 1, 3)."""
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(range(3), initialize=0.1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.goal = pyo.Objective(expr=int(sense) * ((m.x[0] - 3) ** 2 + m.x[1] ** 2 + m.x[2] ** 2), sense=sense)
    m.disc, m.band = pyo.Constraint(expr=m.x[0] ** 2 <= 4), pyo.Constraint(expr=pyo.inequality(1, m.x[1], 2))
    m.level = pyo.Constraint(expr=m.x[2] == 3)
    return m
