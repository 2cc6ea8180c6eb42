"""The files of these tests: written by Pyomo, or item by item in the text form and in both binary ones."""

import struct

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements


def market():
    """Two plants with costs 2 + q and 9 + q face the demand 10 − p. The second stays idle: p = 6."""
    m = pyo.ConcreteModel()
    m.output = pyo.Var(["old mill", "café"], within=pyo.NonNegativeReals)
    m.price = pyo.Var(within=pyo.NonNegativeReals, initialize=1)
    cost = {"old mill": 2, "café": 9}
    m.profit = Complementarity(cost, rule=lambda m, i: complements(m.output[i] >= 0, cost[i] + m.output[i] >= m.price))
    m.clearing = Complementarity(expr=complements(m.price >= 0, sum(m.output.values()) >= 10 - m.price))
    return m


def written(model, path):
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return path


class Short(int):
    """A constant of 16 bits."""


def encode(lines, n, rows=0, objectives=0, defined=0, form="g"):
    """Each line is a tuple: perhaps a letter, and then numbers. The forms are g, and < or > for the byte order."""
    header = [f"{'g' if form == 'g' else 'b'}3 1 1 0", f" {n} {rows} {objectives} 0 0", " 0 0", " 0 0", " 0 0 0"]
    terms = [sum(line[2] for line in lines if line[0] == letter) for letter in "JG"]
    header += [f" 0 0 {'g<>'.index(form)} 1", " 0 0 0 0 0", " {} {}".format(*terms), " 0 0", f" {defined} 0 0 0 0"]

    def text(line):
        head, rest = (line[0], line[1:]) if isinstance(line[0], str) else ("", line)
        return f"{head}{' ' * head.isdigit()}{' '.join(map(str, rest))}\n".encode()

    def binary(item):
        code = {Short: "h", int: "i", float: "d"}.get(type(item))
        return struct.pack(form + code, item) if code else item.encode()

    body = map(text, lines) if form == "g" else (binary(item) for line in lines for item in line)
    return "\n".join([*header, ""]).encode() + b"".join(body)


def cube_root(form="g"):
    """0 ≤ x0 ⊥ v − 27 ≥ 0 with the defined v = x0³, and 2 x1 − x0 = 5. The solution is (3, 4)."""
    lines = [("V", 2, 0, 0), ("o", 5), ("v", 0), ("s", Short(3))]
    lines += [("C", 0), ("o", 1), ("v", 2), ("l", 27), ("C", 1), ("n", 0.0)]
    lines += [("x", 1), (0, 1.0), ("r",), ("5", 1, 1), ("4", 5.0), ("b",), ("2", 0.0), ("3",)]
    lines += [("k", 1), (2,), ("J", 0, 1), (0, 0.0), ("J", 1, 2), (0, -1.0), (1, 2.0)]
    return encode(lines, n=2, rows=2, defined=1, form=form)


def program(expression, bounds, start, form="g"):
    """Minimizes an expression of one variable."""
    lines = [("O", 0, 0), *expression, ("x", 1), (0, start), ("b",), ("0", *bounds)]
    return encode(lines, n=1, objectives=1, form=form)
