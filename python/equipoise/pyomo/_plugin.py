"""The solver as Pyomo sees it."""

from __future__ import annotations

import re
import time
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Constraint, Suffix
from pyomo.opt import Solution, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from .. import _path_options
from .._core import VERSION
from ._components import Components
from ._statement import Auxiliary, Statement, state

if TYPE_CHECKING:
    from .._model.results import ModelResult
    from .._model.solver import ModelSolver

_CONDITIONS = {
    "solved": TerminationCondition.optimal,
    "max_iter": TerminationCondition.maxIterations,
    "time_limit": TerminationCondition.maxTimeLimit,
    "stopped": TerminationCondition.userInterrupt,
    "stalled": TerminationCondition.other,
    "diverged": TerminationCondition.other,
    "infeasible": TerminationCondition.infeasible,
    "no_solution": TerminationCondition.infeasible,
}
_ABOUT_FILES = {
    "executable",
    "solver_io",
    "validate",
    "keepfiles",
    "symbolic_solver_labels",
    "logfile",
    "report_timing",
}
"""Arguments for solvers that run as programs. They have no effect here."""
_MENTION = re.compile(r"\b(F|x|inequalities|equations|floor|ceiling)\[(\d+)\]")
_BOUNDS = {"floor": "the lower bound of ", "ceiling": "the upper bound of "}


class _Ending(NamedTuple):
    status: str
    message: str
    result: ModelResult | None = None


def _refuse_unknown(arguments: dict[str, Any]) -> None:
    for name in arguments.keys() - _ABOUT_FILES:
        raise TypeError(f"{name} is not an argument of the equipoise solver; give its own options in `options`")


@SolverFactory.register("equipoise", doc="Complementarity problems, square systems and optimization, by equipoise")
class Equipoise:
    """It keeps the last model compiled, and reads only the data again for as long as the structure stays the same."""

    name = "equipoise"

    def __init__(self, options: dict[str, Any] | None = None, **arguments: Any) -> None:
        _refuse_unknown(arguments)
        self.options = Bunch(**(options or {}))
        self._statement: Statement | None = None
        self._compiled: tuple[dict[str, Any], ModelSolver] | None = None

    def __enter__(self) -> Equipoise:
        return self

    def __exit__(self, *_: Any) -> None:
        self._statement = self._compiled = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", VERSION)))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: dict[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        warmstart: bool = True,
        **arguments: Any,
    ) -> Any:
        """Starts from the variables' present values, and writes the answer back to them."""
        _refuse_unknown(arguments)
        if not (hasattr(model, "component_data_objects") and model.is_constructed()):
            raise TypeError(f"model must be a concrete Pyomo model, not {type(model).__name__}")
        began, given = time.perf_counter(), {**self.options, **(options or {})}
        chosen, ignored = _path_options.translate(given)
        if ignored:
            warnings.warn(_path_options.note(ignored), stacklevel=2)
        chosen |= ({"verbose": True} if tee else {}) | ({} if timelimit is None else {"time_limit": timelimit})
        statement = self._state(Components(model))
        try:
            ending = _run(statement, self._compile(statement, chosen))
        except ValueError as error:
            raise ValueError(_reworded(statement, str(error))) from None
        if ending.result is not None and ending.status == "solved":
            pair = statement.broken_pair(ending.result.x, chosen.get("tol", 1e-8))
            if pair is not None:
                ending = _Ending("stalled", f"{pair.name} can't hold within its variables' own bounds", ending.result)
        results = _report(model, statement, ending, load_solutions)
        results.solver.time = time.perf_counter() - began
        return results

    def _state(self, components: Components) -> Statement:
        if self._statement is None or not self._statement.is_current(components):
            self._statement, self._compiled = state(components), None
        return self._statement

    def _compile(self, statement: Statement, options: dict[str, Any]) -> ModelSolver:
        if self._compiled is None or self._compiled[0] != options:
            self._compiled = options, statement.model.solver(**options)
        return self._compiled[1]


def _run(statement: Statement, solver: ModelSolver) -> _Ending:
    lower, upper = statement.bounds()
    for i in np.flatnonzero(lower > upper):
        return _Ending("infeasible", f"the bounds of {statement.recorder.variables[i].name} cross")
    solver.update({"data": statement.data(), "lower": lower, "upper": upper})
    result = solver._run(np.clip(statement.start(), lower, upper))
    return _Ending(result.status, result.message, result)


def _reworded(statement: Statement, text: str) -> str:
    def name_of(mention: re.Match[str]) -> str:
        kind, index = mention[1], int(mention[2])
        if kind in statement.rows:
            return str(statement.rows[kind][index][0].name)
        return _BOUNDS.get(kind, "") + str(
            (statement.owners if kind == "F" else statement.recorder.variables)[index].name
        )

    return _MENTION.sub(name_of, text)


def _duals(statement: Statement, result: ModelResult) -> list[tuple[Any, float]]:
    """By Pyomo's convention, the rate at which the objective changes with each constraint's limit."""
    duals: dict[int, tuple[Any, float]] = {}
    for name, rows in statement.rows.items():
        for (constraint, sign), price in zip(rows, result[name] if rows else [], strict=True):
            earlier = duals.get(id(constraint), (None, 0.0))[1]
            duals[id(constraint)] = constraint, earlier - int(statement.objective.sense) * sign * float(price)
    return [(owner, dual) for owner, dual in duals.values() if owner.ctype is Constraint]


def _report(model: Any, statement: Statement, ending: _Ending, load_solutions: bool) -> Any:
    results, (status, message, result) = SolverResults(), ending
    is_unbounded = status == "no_solution" and statement.is_program
    results.solver.name, results.solver.message = "equipoise", _reworded(statement, message)
    results.solver.status = SolverStatus.ok if status == "solved" else SolverStatus.warning
    results.solver.termination_condition = TerminationCondition.unbounded if is_unbounded else _CONDITIONS[str(status)]
    results.problem.number_of_variables = len(statement.recorder.variables)
    if result is None or status in ("infeasible", "no_solution"):
        return results
    results.solver.iterations = result.iterations
    # The bounds of an equation's variable are constraints, which may be missed in the last digits.
    within = np.clip(result.x, *statement.bounds()) if status == "solved" else result.x
    found = zip(statement.recorder.variables, within.tolist(), strict=True)
    values = [(variable, x) for variable, x in found if not isinstance(variable, Auxiliary)]
    values += [(variable, variable.lb) for variable in statement.recorder.fixed_by_bounds()]
    wants_duals = isinstance(getattr(model, "dual", None), Suffix) and model.dual.import_enabled()
    duals = _duals(statement, result) if wants_duals and status == "solved" and statement.objective is not None else []
    if not load_solutions:
        solution = Solution()
        solution._cuid, solution.status = False, "optimal" if status == "solved" else "stoppedByLimit"
        solution.variable.update({variable.name: {"Value": x} for variable, x in values})
        solution.constraint.update({constraint.name: {"Dual": dual} for constraint, dual in duals})
        results.solution.insert(solution)
        return results
    for variable, x in values:
        variable.set_value(x, skip_validation=True)
    if wants_duals:
        model.dual.clear_all_values()
    for constraint, dual in duals:
        model.dual[constraint] = dual
    return results
