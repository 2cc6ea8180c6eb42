"""Solves every .nl file in a folder, beside IPOPT, and prints a Markdown table.

CasADi gets each model from the tape that equipoise has read, and judges both answers. With pairs, IPOPT follows
Scholtes' relaxations. Our time includes reading and compiling, and IPOPT's doesn't.
"""

from __future__ import annotations

import argparse
import gzip
import operator
import tempfile
import warnings
from pathlib import Path
from statistics import geometric_mean
from time import process_time
from typing import Any

import casadi
import numpy as np
from models import Array
from public import SECONDS, timed

import equipoise as ep

FEASIBLE, SAME_VALUE = 1e-6, 1e-3
# The tape's operations by position, as far as the public collections use them.
UNARY = {
    0: operator.neg,
    1: lambda a: a * a,
    2: casadi.sqrt,
    4: casadi.exp,
    6: casadi.log,
    8: casadi.sin,
    9: casadi.cos,
    10: casadi.tan,
    12: casadi.acos,
    13: casadi.atan,
    20: casadi.fabs,
    22: casadi.sqrt,
    30: lambda a: a <= 0,
}
BINARY = {
    0: operator.add,
    1: operator.sub,
    2: operator.mul,
    3: operator.truediv,
    4: operator.pow,
    5: casadi.fmax,
    10: lambda guard, a: casadi.if_else(guard, a, 0),
}


def translated(tape: Any, x: Any) -> list[Any]:
    """Each node of the tape, as an expression of CasADi's."""
    stored, weights, operands = tape.store()
    nodes: list[Any] = []
    for kind, which, a, b in stored.reshape(-1, 4).tolist():
        if kind == 0:
            nodes.append(casadi.SX(float(np.array(a << 32 | b, np.uint64).view(np.float64))))
        elif kind == 1:
            nodes.append(x[a])
        elif kind == 2:
            nodes.append(UNARY[which](nodes[a]))
        elif kind == 3:
            nodes.append(BINARY[which](nodes[a], nodes[b]))
        else:
            nodes.append(sum(float(weights[at]) * nodes[operands[at]] for at in range(a, a + b)))
    return nodes


class Peer:
    """Each pair gets a slack for each finite bound, whose product with the distance to that bound must vanish."""

    def __init__(self, model: Any) -> None:
        layout = model._layout
        self.start = layout.joined("variable", "start")
        x = casadi.SX.sym("x", len(self.start))
        nodes = translated(layout.tape, x)
        self.bounds = [
            np.array([float(nodes[i]) for i in layout.joined("variable", end, int)]) for end in ("lower", "upper")
        ]
        rows, ends, errors, slacks, self.slack_starts, products = [], [], [], [], [], []
        for part in layout.of_kind("constraint").values():
            rows += [nodes[i] for i in part.ids]
            ends += [0 if part.options["is_equation"] else -np.inf] * len(part.ids)
            errors += [casadi.fabs(nodes[i]) if part.options["is_equation"] else nodes[i] for i in part.ids]
        for part in layout.of_kind("complement").values():
            for i, force in zip(part.variables.tolist(), (nodes[each] for each in part.ids), strict=True):
                lower, upper = (float(bound[i]) for bound in self.bounds)
                errors.append(casadi.fabs(x[i] - casadi.fmin(casadi.fmax(x[i] - force, lower), upper)))
                balance = force
                for sign, bound in [(1, lower), (-1, upper)]:
                    if np.isfinite(bound):
                        slacks.append(casadi.SX.sym("slack"))
                        self.slack_starts.append(casadi.fmax(0, sign * force))
                        products.append(sign * (x[i] - bound) * slacks[-1])
                        balance = balance - sign * slacks[-1]
                rows, ends = [*rows, balance], [*ends, 0]
        loss = nodes[layout.parts["objective"].options["loss"]]
        self.ends, self.pairs = ends, len(products)
        self.measure = casadi.Function("measure", [x], [loss, casadi.mmax(casadi.vertcat(0, *errors))])
        self.lifted = casadi.Function("lifted", [x], [casadi.vertcat(x, *self.slack_starts)])
        options: dict[str, Any] = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_cpu_time": SECONDS}
        options |= {"mu_strategy": "adaptive"} if products else {}
        program = {"x": casadi.vertcat(x, *slacks), "f": loss, "g": casadi.vertcat(*rows, *products)}
        quiet = {"print_time": False, "show_eval_warnings": False}
        self.solver = casadi.nlpsol("peer", "ipopt", program, {"ipopt": options, **quiet})

    def value(self, x: Array | None) -> float | None:
        """The loss, if the point is feasible."""
        if x is None:
            return None
        loss, error = map(float, self.measure(x))
        return loss if error <= FEASIBLE * (1 + abs(x).max()) else None

    def solve(self) -> Array | None:
        z, began = np.nan_to_num(self.lifted(self.start).full().ravel()), process_time()
        bounds = {"lbx": np.r_[self.bounds[0], [0] * self.pairs], "ubx": np.r_[self.bounds[1], [np.inf] * self.pairs]}
        for most in 10.0 ** -np.arange(15 if self.pairs else 1):
            limits = {"lbg": self.ends + [-np.inf] * self.pairs, "ubg": [0] * len(self.ends) + [most] * self.pairs}
            z = self.solver(x0=z, **bounds, **limits)["x"].full().ravel()
            x: Array = z[: len(self.start)]
            if self.solver.stats()["success"] and self.value(x) is not None:
                return x
            if process_time() - began > SECONDS:
                break
        return None


def ours(path: Path) -> Array | None:
    result = ep.read_nl(path).solve(time_limit=SECONDS, threads=1)
    return result.x if result.success else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    files = sorted(parser.parse_args().folder.glob("*.nl*"))
    warnings.simplefilter("ignore")
    solved, by_peer, no_worse, ratios = 0, 0, 0, []
    for file in files:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.nl")
            path.write_bytes((gzip.decompress if file.suffix == ".gz" else bytes)(file.read_bytes()))
            peer = Peer(ep.read_nl(path))
            (x, seconds), (peer_x, peer_seconds) = timed(lambda path=path: ours(path)), timed(peer.solve)  # type: ignore[misc]
        value, peer_value = peer.value(x), peer.value(peer_x)
        solved, by_peer = solved + (value is not None), by_peer + (peer_value is not None)
        if value is not None and peer_value is not None:
            no_worse += value <= peer_value + SAME_VALUE * abs(peer_value) + FEASIBLE
            ratios.append(peer_seconds / seconds)
    print("| Files | Solved | Solved by IPOPT | By both | Of those, no worse | Geometric mean of the ratios |")
    print("|--:|--:|--:|--:|--:|--:|")
    print(f"| {len(files)} | {solved} | {by_peer} | {len(ratios)} | {no_worse} | {geometric_mean(ratios):.1f} |")


if __name__ == "__main__":
    main()
