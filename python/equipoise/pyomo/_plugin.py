"""The solver as Pyomo sees it."""

from __future__ import annotations

import re
import time
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Suffix
from pyomo.opt import Solution, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from .. import _path_options
from .._ampl.parts import STAND_INS
from .._core import VERSION, Statement
from .._model.solver import ModelSolver
from ._components import Components
from ._written import Written

if TYPE_CHECKING:
    from .._arrays import Array
    from .._model.results import ModelResult

    _Prices = dict[str, list[tuple[Any, float]]]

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
    "export_defined_variables",
    "export_nonlinear_variables",
    "file_determinism",
    "skip_trivial_constraints",
    "solnfile",
    "writer_config",
}
"""Arguments for solvers that run as programs. They have no effect here."""
_OF_ROWS = "pairs", "equations", "equal rows", "least rows", "most rows", STAND_INS
_OF_VARIABLES = {"x": "", "fixed": "", "lower bounds": "the lower bound of ", "upper bounds": "the upper bound of "}
_MENTION = re.compile(rf"\b({'|'.join([*_OF_ROWS, *_OF_VARIABLES])})\[(\d+)\]")
_SUFFIXES = "dual", "rc"


class _Ending(NamedTuple):
    status: str
    message: str
    result: ModelResult | None = None


class _Compiled(NamedTuple):
    statement: Statement
    options: dict[str, Any]
    solver: ModelSolver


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
        self.config = Bunch(writer_config={})
        """IDAES configures a writer of files here. There is none."""
        self._written: Written | None = None
        self._compiled: _Compiled | None = None

    def __enter__(self) -> Equipoise:
        return self

    def __exit__(self, *_: Any) -> None:
        self._written = self._compiled = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", VERSION)))

    def set_options(self, given: str | dict[str, Any]) -> None:
        self.options.update(_path_options.settings(given) if isinstance(given, str) else given)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        suffixes: Any = (),
        timelimit: float | None = None,
        load_solutions: bool = True,
        warmstart: bool = True,
        **arguments: Any,
    ) -> Any:
        """Starts from the variables' present values, and writes the answer back to them."""
        _refuse_unknown(arguments)
        if not (hasattr(model, "component_data_objects") and model.is_constructed()):
            raise TypeError(f"model must be a concrete Pyomo model, not {type(model).__name__}")
        began, given = (
            time.perf_counter(),
            {**self.options, **(options or {}), **_path_options.settings(options_string)},
        )
        chosen, ignored = _path_options.translate(given)
        if ignored:
            warnings.warn(_path_options.note(ignored), stacklevel=2)
        chosen |= ({"verbose": True} if tee else {}) | ({} if timelimit is None else {"time_limit": timelimit})
        components = Components(model)
        if self._written is None or not self._written.is_current(components):
            self._written, self._compiled = Written(components), None
        written, parameters = self._written, self._written.parameters()
        statement = written.statement(parameters)
        try:
            ending = self._run(written, statement, parameters, chosen)
        except ValueError as error:
            raise ValueError(_reworded(written, str(error))) from None
        results = _report(written, statement, ending)
        if ending.result is not None and ending.status not in ("infeasible", "no_solution"):
            # The bounds of an equation's variable are constraints, which may be missed in the last digits.
            x = ending.result["x"]
            values = np.clip(x, *written.bounds(parameters)) if ending.status == "solved" else x
            imported = {name: suffix for name in _SUFFIXES if _imports(suffix := getattr(model, name, None))}
            wanted = [
                name for name in _SUFFIXES if name in imported or any(re.match(own, name) for own in suffixes or ())
            ]
            prices = self._prices(written, statement, ending.result, wanted)
            pairs = list(zip(written.variables, values.tolist(), strict=True))
            if load_solutions:
                _load(pairs, prices, imported)
            else:
                results.solution.insert(_solution(pairs, prices, ending.status))
        results.solver.time = time.perf_counter() - began
        return results

    def _run(self, written: Written, statement: Statement, parameters: Array, options: dict[str, Any]) -> _Ending:
        if statement.crossing is not None:
            return _Ending("infeasible", f"the bounds of x[{statement.crossing}] cross")
        if not written.variables:
            raise ValueError("the model has no variables that aren't fixed")
        kept = self._compiled
        if kept is None or kept.options != options or not kept.statement.is_like(statement):
            kept = self._compiled = _Compiled(
                statement, options, ModelSolver(written.layout(statement, parameters), **options)
            )
        kept.solver.update({"data": parameters})
        result = kept.solver._run(written.start(statement, parameters))
        return _Ending(result.status, result.message, result)

    def _prices(self, written: Written, statement: Statement, result: ModelResult, wanted: list[str]) -> _Prices:
        """By Pyomo's convention, the rates at which the objective changes with each limit and each active bound."""
        if not wanted or written.objective is None or self._compiled is None:
            return {}
        duals = statement.duals(self._compiled.solver._native, result._native, len(written.owners))
        if duals is None:
            return {}
        rows, lower, upper = duals
        count = len(written.components.pairs)
        found = {
            "dual": list(zip(written.components.constraints, rows[count:], strict=True)),
            "rc": list(zip(written.variables, np.add(lower, upper).tolist(), strict=True)),
        }
        return {name: found[name] for name in wanted}


def _imports(suffix: Any) -> bool:
    return isinstance(suffix, Suffix) and suffix.import_enabled()


def _reworded(written: Written, text: str) -> str:
    def name_of(mention: re.Match[str]) -> str:
        kind, index = mention[1], int(mention[2])
        if kind in _OF_ROWS or index >= len(written.variables):
            return str(written.owners[index].name) if kind in _OF_ROWS else "a side of a pair"
        return _OF_VARIABLES[kind] + str(written.variables[index].name)

    return _MENTION.sub(name_of, text)


def _report(written: Written, statement: Statement, ending: _Ending) -> Any:
    results, (status, message, result) = SolverResults(), ending
    is_unbounded = status == "no_solution" and statement.is_program
    results.solver.name, results.solver.message = "equipoise", _reworded(written, message)
    results.solver.status = SolverStatus.ok if status == "solved" else SolverStatus.warning
    results.solver.termination_condition = TerminationCondition.unbounded if is_unbounded else _CONDITIONS[str(status)]
    results.problem.number_of_variables = len(written.variables)
    if result is not None:
        results.solver.iterations = result.iterations
    return results


def _load(values: list[tuple[Any, float]], prices: _Prices, suffixes: dict[str, Any]) -> None:
    for variable, x in values:
        variable.set_value(x, skip_validation=True)
    for name, suffix in suffixes.items():
        suffix.clear_all_values()
        suffix.update_values(prices.get(name, []))


def _solution(values: list[tuple[Any, float]], prices: _Prices, status: str) -> Any:
    """For `model.solutions.load_from`."""
    solution = Solution()
    solution._cuid, solution.status = False, "optimal" if status == "solved" else "stoppedByLimit"
    solution.variable.update({variable.name: {"Value": x} for variable, x in values})
    for variable, price in prices.get("rc", []):
        solution.variable[variable.name]["Rc"] = price
    solution.constraint.update({constraint.name: {"Dual": dual} for constraint, dual in prices.get("dual", [])})
    return solution
