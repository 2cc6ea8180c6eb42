"""Whole models drawn from a grammar, stated in several ways that must not matter, and judged by NumPy alone.

`python tests/grammar.py COUNT [FIRST_SEED]` runs more of them than the tests do.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np

import equipoise as ep

OPTIONS = {"max_iter": 300}
UNARY = ["square", "cube", "abs", "exp", "log", "sqrt", "tanh", "cos"]
BINARY = ["add", "add", "subtract", "multiply", "multiply", "maximum"]
STYLES = ["plain", "units", "reversed", "negated", "parameters"]


class Spec(NamedTuple):
    """Trees are tuples of an operation and its operands. Leaves are ("x", index) and ("number", value)."""

    owners: list
    losses: list
    constraints: list
    """Each is a tree that is at most zero, whether it is an equation, and its player or None."""
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray


def tree(pick, n, depth):
    """`pick` chooses from a list, for Hypothesis or for a generator."""
    kind = pick(["x", "shifted", "unary", "binary", "binary", "scaled"] if depth else ["x", "x", "shifted"])
    if kind == "x":
        return "x", pick(list(range(n)))
    if kind == "shifted":
        return "subtract", ("x", pick(list(range(n)))), ("number", pick([1.0, -1.0, 0.5, 2.0]))
    if kind == "scaled":
        return "multiply", ("number", pick([-1.0, 2.0, -3.0, 0.5])), tree(pick, n, depth - 1)
    if kind == "unary":
        return pick(UNARY), tree(pick, n, depth - 1)
    name, first, second = pick(BINARY), tree(pick, n, depth - 1), tree(pick, n, depth - 1)
    # A factor a - a would switch its term off, which NumPy doesn't know.
    return "add" if (name, first) == ("subtract", second) else name, first, second


def draw(pick):
    sizes = pick([[1], [2], [3], [1, 1], [2, 1]])
    n = sum(sizes)
    owners = [own.tolist() for own in np.split(np.arange(n), np.cumsum(sizes)[:-1])]
    constraints = [
        (
            ("subtract", tree(pick, n, pick([1, 2])), ("number", pick([0.0, 1.0, 3.0]))),
            pick([False, False, False, True]),
            pick([None, 0]) if len(sizes) == 1 else None,
        )
        for _ in range(pick([0, 0, 1, 2]))
    ]
    lower, upper, start = (
        np.array([pick(choices) for _ in range(n)]) for choices in ([0.0, -1.0, -3.0], [1.0, 4.0], [0.0, 0.0, 1.0, 0.3])
    )
    return Spec(owners, [tree(pick, n, 3) for _ in sizes], constraints, lower, upper, start)


def evaluate(node, x, number=float, library=np):
    name, *operands = node
    if name == "x":
        return x[operands[0]]
    if name == "number":
        return number(operands[0])
    a, b = [*(evaluate(operand, x, number, library) for operand in operands), None][:2]
    operations = {
        "square": lambda: a**2,
        "cube": lambda: a**3,
        "abs": lambda: abs(a),
        "add": lambda: a + b,
        "subtract": lambda: a - b,
        "multiply": lambda: a * b,
        "maximum": lambda: (a + b + abs(a - b)) / 2 if library is not np else np.maximum(a, b),
    }
    return operations[name]() if name in operations else getattr(library, name)(a)


def solve(spec, style="plain"):
    """The status and the point, in the spec's own units and order."""
    n, m = len(spec.start), ep.Model()
    unit = 2.0 ** (np.arange(n) * 3 - 4) if style == "units" else np.ones(n)
    order = slice(None, None, -1 if style == "reversed" else 1)
    ends = [(end / unit)[order] for end in (spec.lower, spec.upper, spec.start)]
    x = m.variable("x", n, *ends)[order]
    names = (f"number {k}" for k in range(1000))
    number = (lambda value: m.parameter(next(names), value)) if style == "parameters" else float
    for player, (own, loss) in list(enumerate(zip(spec.owners, spec.losses, strict=True)))[order]:
        value = evaluate(loss, x * unit, number) * (1024 if style == "units" else 1)
        m.player(f"p{player}", x[own], **({"maximize": -value} if style == "negated" else {"minimize": value}))
    for k, (node, is_equation, player) in list(enumerate(spec.constraints))[order]:
        value = evaluate(node, x * unit, number) + 0 * x[0]
        relations = [-value >= 0, -value == 0] if style == "negated" else [value <= 0, value == 0]
        m.constraint(f"c{k}", relations[is_equation], player=None if player is None else f"p{player}")
    try:
        result = m.solve(**OPTIONS)
    except ValueError as error:
        assert "NaN or infinite" in str(error)
        return "undefined", None
    return str(result.status), result.x[order] * unit


def is_allowed(spec, points):
    allowed = ((spec.lower[:, None] <= points) & (points <= spec.upper[:, None])).all(axis=0)
    for node, is_equation, _ in spec.constraints:
        value = evaluate(node, points)
        allowed &= value == 0 if is_equation else value <= 0
    return allowed


def gain(spec, player, x, radius):
    rng, own = np.random.default_rng(0), spec.owners[player]
    points = np.tile(x[:, None], 2000)
    points[own] += rng.uniform(-radius, radius, (len(own), 2000)) * (rng.random((len(own), 2000)) < 0.8)
    loss = evaluate(spec.losses[player], x)
    others = evaluate(spec.losses[player], points)[is_allowed(spec, points)]
    return (loss - others[np.isfinite(others)]).max(initial=0) / (1 + abs(loss))


def fault(spec, status, x):
    """What is false about this ending, or None."""
    if status == "no_solution" and not spec.constraints:
        return "no_solution on a box"
    if status == "infeasible":
        points = np.random.default_rng(0).uniform(spec.lower, spec.upper, (2000, len(spec.lower))).T
        return "infeasible, but there is a point" if is_allowed(spec, points).any() else None
    if status != "solved":
        return None
    for node, is_equation, _ in spec.constraints:
        value = evaluate(node, x)
        if not (abs(value) if is_equation else value) <= 1e-7:
            return f"a constraint is {value} at {x}"
    for player, loss in enumerate(spec.losses):
        if not np.isfinite(evaluate(loss, x)):
            return f"a loss is undefined at {x}"
        # A gain that stays as the moves shrink is the point's own error.
        far, near = (gain(spec, player, x, radius) for radius in (1e-2, 1e-3))
        if far > 1e-8 and 1e-14 < near < far / 2:
            return f"player {player} gains at {x}"
    return None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = [*map(int, sys.argv[1:]), 0][:2]
    solved = false = 0
    for seed in range(first, first + count):
        rng = np.random.default_rng(seed)
        spec = draw(lambda choices, rng=rng: choices[rng.integers(len(choices))])
        status, x = solve(spec, STYLES[seed % len(STYLES)])
        found = fault(spec, status, x)
        solved += status == "solved"
        false += found is not None
        if found:
            print(seed, found, spec, flush=True)
    print(f"{count} drawn, {solved} solved, {false} false")
    sys.exit(false > 0)
