"""Solve equilibrium problems: find x in a convex set K with f(x, y) ≥ 0 for all y in K.

State a bifunction and a set, and call `solve`. To solve one model many times, keep a `Solver`.
"""

from ._ampl.reading import read_nl
from ._bifunctions import VI, AffineVI, Bifunction, FixedPoint, Minimization, QuadraticBifunction, SetValuedVI
from ._core import VERSION as _VERSION
from ._cvxpy import from_cvxpy
from ._games import BimatrixGame, MatrixGame, NashGame, QuadraticGame, SaddlePoint
from ._model.functions import function, gradient
from ._model.model import Model
from ._model.operations.reductions import logsumexp, softmax
from ._results import AfterBatchWarning, BatchResult, ConvergenceWarning, Result, SensitivityWarning, Status
from ._sets import (
    Ball,
    Box,
    ConvexSet,
    Ellipsoid,
    Orthant,
    Polyhedron,
    Product,
    ProjectionSet,
    Reals,
    SecondOrderCone,
    Simplex,
)
from ._solver import Solver, solve, solve_all
from ._terms import ConvexTerm, L1Norm, L2Norm, MaxAffine, MaxQuadratic
from ._verify.assumptions import Assumptions, Finding, check_assumptions
from ._verify.certify import Certificate, certify

__version__ = _VERSION

__all__ = [
    "VI",
    "AffineVI",
    "AfterBatchWarning",
    "Assumptions",
    "Ball",
    "BatchResult",
    "Bifunction",
    "BimatrixGame",
    "Box",
    "Certificate",
    "ConvergenceWarning",
    "ConvexSet",
    "ConvexTerm",
    "Ellipsoid",
    "Finding",
    "FixedPoint",
    "L1Norm",
    "L2Norm",
    "MatrixGame",
    "MaxAffine",
    "MaxQuadratic",
    "Minimization",
    "Model",
    "NashGame",
    "Orthant",
    "Polyhedron",
    "Product",
    "ProjectionSet",
    "QuadraticBifunction",
    "QuadraticGame",
    "Reals",
    "Result",
    "SaddlePoint",
    "SecondOrderCone",
    "SensitivityWarning",
    "SetValuedVI",
    "Simplex",
    "Solver",
    "Status",
    "certify",
    "check_assumptions",
    "from_cvxpy",
    "function",
    "gradient",
    "logsumexp",
    "read_nl",
    "softmax",
    "solve",
    "solve_all",
]
