"""Importing this registers `SolverFactory("equipoise")` with Pyomo."""

from .. import _extras

_extras.require("pyomo", "pyomo", "equipoise.pyomo")

from . import _plugin  # noqa: E402, F401

__all__: list[str] = []
