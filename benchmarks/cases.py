"""The rows of the benchmark. Every timed call includes its own set-up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import daqp
import models
import numpy as np
import peers
from models import Array, Dense, Program
from scipy.optimize import root

import equipoise as ep

Call = Callable[[], Array]


class Case(NamedTuple):
    label: str
    ours: Call
    peers: dict[str, Call]
    error: Callable[[Array], float]


def polyhedron(model: Dense) -> ep.Polyhedron:
    return ep.Polyhedron(model.A, model.b, lower=-model.bound, upper=model.bound)


def algorithm_1(model: Dense, Q: Array, name: str, workspace: Callable[[Array, Dense], peers.QPSolver]) -> Case:
    P, rho = model.M - Q, 0.9 / float(np.linalg.norm(model.M - 2 * Q, 2))

    def ours() -> Array:
        f = ep.QuadraticBifunction(P, Q, model.q)
        return ep.solve(f, polyhedron(model), method="extragradient", rho=rho, stop="step").x

    loop = partial(peers.extragradient_loop, workspace, model, Q, rho)
    return Case(f"Algorithm 1, n = {len(Q)}", ours, {f"NumPy loop over {name}": loop}, model.error)


def paper(rng: np.random.Generator) -> Iterator[Case]:
    yield algorithm_1(*models.first_example(), "Clarabel", peers.clarabel_workspace)
    yield algorithm_1(*models.first_example(), "DAQP", peers.daqp_workspace)
    model, factor = models.dense(rng, 100), rng.normal(size=(100, 100)) / 10
    Q = factor @ factor.T
    yield algorithm_1(replace(model, M=model.M + 2 * Q), Q, "DAQP", peers.daqp_workspace)


def one_solve(label: str, model: Dense, with_loop: bool = False) -> Case:
    constraints, rho = model.daqp_constraints(), 0.9 / float(np.linalg.norm(model.M, 2))
    rivals: dict[str, Call] = {"DAQP": lambda: daqp.solve(model.M, model.q, *constraints, is_avi=True)[0]}
    if with_loop:
        rivals["NumPy loop over DAQP"] = partial(
            peers.extragradient_loop, peers.daqp_workspace, model, 0 * model.M, rho
        )
    return Case(label, lambda: ep.solve(ep.AffineVI(model.M, model.q), polyhedron(model)).x, rivals, model.error)


def cold(rng: np.random.Generator) -> Iterator[Case]:
    for n in 5, 20, 100, 500:
        yield one_solve(f"Dense, n = {n}", models.dense(rng, n), with_loop=True)
    yield one_solve("Ill-conditioned, n = 300", models.dense(rng, 300, spread=100))
    yield one_solve("Merely monotone, n = 100", models.dense(rng, 100, rank=25))


def many_solves(label: str, model: Dense, costs: Array, as_batch: bool) -> Case:
    def ours() -> Array:
        solver, answers = ep.Solver(ep.AffineVI(model.M, model.q), polyhedron(model)), []
        if as_batch:
            return solver.solve_batch(q=costs, threads=1).x
        for q in costs:
            solver.update(q=q)
            answers.append(solver.solve().x)
        return answers

    rivals: dict[str, Call] = {"DAQP, reused": lambda: list(map(peers.daqp_workspace(model.M, model, True), costs))}
    return Case(label, ours, rivals, lambda answers: float(np.max(list(map(model.error, answers, costs)))))


def repeat(rng: np.random.Generator) -> Iterator[Case]:
    for n, count in (5, 2000), (20, 1000), (100, 200):
        model = models.dense(rng, n)
        costs = model.q + rng.normal(0, 0.01, (count, n)).cumsum(axis=0)
        yield many_solves(f"{count:,} drifting q, n = {n}", model, costs, as_batch=False)
    model = models.dense(rng, 20)
    yield many_solves("Batch of 5,000, n = 20", model, rng.normal(model.q, 0.3, (5000, 20)), as_batch=True)


def matrix_game(A: Array) -> Case:
    from quantecon.optimize import minmax

    def ours() -> Array:
        game = ep.MatrixGame(A)
        return game.split(ep.solve(game, game.strategies).x)

    def gap(pair: Array) -> float:
        u, v = (np.maximum(strategy, 0) / np.maximum(strategy, 0).sum() for strategy in pair)
        return float((A @ v).max() - (u @ A).min())

    minmax(A[:2, :2].copy())  # Numba compiles on the first call.
    return Case(f"Matrix game, {len(A)}×{len(A)}", ours, {"QuantEcon": lambda: minmax(A)[1:]}, gap)


def obstacle(side: int) -> Case:
    M, q, floor = models.obstacle(side)
    return Case(
        f"Sparse obstacle, n = {side**2:,}",
        lambda: ep.solve(ep.AffineVI(M, q), ep.Box(floor, np.inf)).x,
        {"active-set loop over SciPy": partial(peers.active_set_loop, M, q, floor)},
        lambda x: float(abs(np.minimum(x - floor, M @ x + q)).max() / q[0]),
    )


def large(rng: np.random.Generator) -> Iterator[Case]:
    yield from (matrix_game(rng.uniform(-1, 1, (n, n))) for n in (100, 500))
    yield from map(obstacle, (100, 316))


def oligopoly(F: Callable[[Array], Array], firms: int) -> Case:
    def natural(x: Array) -> Array:
        return np.minimum(x, F(x.clip(0)))

    start = np.full(firms, 10.0)
    return Case(
        f"Cournot, {firms} firms",
        lambda: ep.solve(ep.VI(F), ep.Orthant(firms), start).x,
        {"scipy.optimize.root": lambda: root(natural, start, tol=1e-10).x},
        lambda x: float(abs(natural(x)).max()),
    )


def nonlinear(rng: np.random.Generator) -> Iterator[Case]:
    yield from (oligopoly(models.cournot(rng, firms), firms) for firms in (5, 100))


def stated(program: Program) -> tuple[ep.AffineVI, ep.Polyhedron]:
    rows = program.A, program.b, program.A_eq, program.b_eq, program.lower, program.upper
    return ep.AffineVI(program.P, program.q), ep.Polyhedron(*rows)


def one_program(label: str, program: Program) -> Case:
    rivals = peers.sparse_solvers(program)
    error = partial(program.error, optimum=program.objective(rivals["PIQP"]()))
    return Case(f"{label}, n = {len(program.q):,}", lambda: ep.solve(*stated(program)).x, rivals, error)


def rolling(chain: models.Chain, count: int) -> Case:
    programs, optima, state = [], [], np.zeros(chain.STATES)
    for time in range(count):
        programs.append(chain.program(time, state))
        x = peers.piqp_answer(peers.piqp_workspace(programs[-1])())
        optima.append(programs[-1].objective(x))
        state = x[: chain.STATES]
    set_up = peers.piqp_workspace(programs[0])

    def by_piqp() -> Array:
        workspace, answers = set_up(), []
        for program in programs:
            workspace.update(c=program.q, b=program.b_eq)
            answers.append(peers.piqp_answer(workspace))
        return answers

    def ours() -> Array:
        solver, answers = ep.Solver(*stated(programs[0])), []
        for program in programs:
            solver.update(q=program.q, b_eq=program.b_eq)
            answers.append(solver.solve().x)
        return answers

    label = f"{count} steps of a rolling horizon, n = {len(programs[0].q):,}"
    return Case(label, ours, {"PIQP, reused": by_piqp}, lambda xs: max(map(Program.error, programs, xs, optima)))


def sparse(rng: np.random.Generator) -> Iterator[Case]:
    yield from (one_program("Grid market", models.grid_market(rng, side)) for side in (58, 183))
    for stages in 1000, 10_000:
        yield one_program("Chain of masses", models.Chain(rng, stages).program(0, np.zeros(models.Chain.STATES)))
    yield rolling(models.Chain(rng, 150), 40)


def drifting_model(rng: np.random.Generator, firms: int, count: int) -> Case:
    cost, demands = rng.uniform(2, 10, firms), 1000 * np.exp(rng.normal(0, 0.01, count).cumsum())

    def marginal_loss(x: Any, demand: Any) -> Any:
        return cost + x**0.9 + (firms * demand / x.sum()) ** 0.8 * (0.8 * x / x.sum() - 1)

    def natural(x: Array, demand: float) -> Array:
        return np.minimum(x, marginal_loss(x.clip(0), demand))

    def by_scipy() -> Array:
        x = np.full(firms, 10.0)
        return [(x := root(natural, x, (demand,), tol=1e-10).x) for demand in demands]

    def ours() -> Array:
        model, answers = ep.Model(), []
        x = model.variable("x", firms, lower=0, start=10)
        model.complement("loss", marginal_loss(x, model.parameter("demand", 1000)), x)
        solver = model.solver()
        for demand in demands:
            solver.update({"demand": demand})
            answers.append(solver.solve().x)
        return answers

    label, rivals = f"{count:,} drifting Cournot models, {firms} firms", {"scipy.optimize.root": by_scipy}
    return Case(label, ours, dict(rivals), lambda xs: float(abs(np.array(list(map(natural, xs, demands)))).max()))


def traced(rng: np.random.Generator) -> Iterator[Case]:
    yield from (drifting_model(rng, firms, count) for firms, count in ((10, 1000), (100, 100)))


def several(rng: np.random.Generator) -> Iterator[Case]:
    import nashpy

    A, B = rng.normal(size=(2, 10, 10))

    def by_nashpy() -> Array:
        return np.array([np.concatenate(pair) for pair in nashpy.Game(A, B).vertex_enumeration()])

    def ours() -> Array:
        game = ep.BimatrixGame(A, B)
        return np.array([result.x for result in ep.solve_all(game, game.strategies)])

    def distance(found: Array) -> float:
        gaps = abs(found[:, None] - expected).max(axis=2)
        return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))

    expected = by_nashpy()
    yield Case("All equilibria of a 10×10 bimatrix game", ours, {"Nashpy": by_nashpy}, distance)


GROUPS = {group.__name__: group for group in (paper, cold, repeat, large, nonlinear, sparse, traced, several)}
