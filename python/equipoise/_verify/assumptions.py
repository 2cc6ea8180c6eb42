"""Checking the paper's assumptions: exactly for matrix data, and by a search for counterexamples otherwise."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._bifunctions import AnyBifunction, Sum, facing, native_of
from .._results import Record
from .._sets import ConvexSet
from .counterexamples import Search
from .geometry import Geometry
from .spectrum import spectrum

if TYPE_CHECKING:
    from .._arrays import Array


class Finding(Record):
    """`holds` is True if proved, False if refuted by the points in `witness`, and None if no violation was found."""

    holds: bool | None
    witness: tuple[Array, ...] | None

    def __bool__(self) -> bool:
        raise TypeError("a Finding has three outcomes; compare its `holds` with True, False or None")

    def __repr__(self) -> str:
        return f"Finding(holds={self.holds})"


class Assumptions(Record):
    """What is known about f on K. Witnesses are points of K.

    Attributes:
        convex: f(x, ·) is convex. A witness (x, y, z) has f(x, (y + z)/2) above the mean of f(x, y) and f(x, z).
        monotone: f(x, y) + f(y, x) ≤ 0. A witness is (x, y).
        pseudomonotone: f(x, y) ≥ 0 implies f(y, x) ≤ 0. A witness is (x, y).
        zero_on_diagonal: f(x, x) = 0. A witness is (x,).
        subgradient: the given gradient or subgradient agrees with the values. A witness (x, y, z) has f(x, z) below the
            plane that it claims at y.
        jacobian: the given Jacobian or Hessian agrees with differences between the points of a witness (x, y).
        lipschitz: the Lipschitz constant of the operator F(x), the gradient of f(x, ·) at x, without any terms.
        c1: a constant of the paper's condition (3.3). Algorithm 1 needs rho < 1 / (2 c1).
        c2: the other one.
        strong_monotonicity: a modulus τ ≥ 0 with f(x, y) + f(y, x) ≤ −τ‖x − y‖², if one is proved.
        constants_proved: if False, `lipschitz`, `c1` and `c2` are the largest values seen, and may be too small.
    """

    convex: Finding
    monotone: Finding
    pseudomonotone: Finding
    zero_on_diagonal: Finding
    subgradient: Finding
    jacobian: Finding
    lipschitz: float
    c1: float
    c2: float
    strong_monotonicity: float | None
    constants_proved: bool


def _finding(is_proved: bool, witness: tuple[Array, ...] | None) -> Finding:
    return Finding(holds=True, witness=None) if is_proved else Finding(holds=witness and False, witness=witness)


def check_assumptions(f: AnyBifunction, K: ConvexSet, seed: int = 0) -> Assumptions:
    """Checks what the methods' guarantees rest on.

    Affine and quadratic data are decided on the equations that K states. Functions are probed at some thousands of
    points inside K, on its faces and in its corners, which can refute a property but never prove it.
    """
    K = facing(f, K)
    native, dim = native_of(f), K.dim
    if native.dim not in (None, dim):
        raise ValueError(f"f has {native.dim} variables, but K has {dim}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be an integer, zero or more, not {seed!r}")
    geometry = Geometry(K, np.random.default_rng(seed))
    # Terms cancel in f(x, y) + f(y, x), and have no part in the Jacobian or the constants.
    kernel = native_of(f._arguments["f"]) if isinstance(f, Sum) else native
    coupling, operator = spectrum(kernel, K._native, of_operator=False), spectrum(kernel, K._native, of_operator=True)
    is_monotone = coupling is not None and coupling.modulus is not None
    is_data = coupling is not None and not native.has_callables

    search = Search(native, kernel, geometry)
    if coupling and coupling.descent is not None:
        search.follow(coupling.descent)
    if not (is_monotone and is_data):
        search.run(functions=not is_data)
    found, c = search.witnesses.get, coupling.norm / 2 if coupling else search.constants.c
    return Assumptions(
        convex=_finding(is_data, found("convex")),
        monotone=_finding(is_monotone, found("monotone")),
        pseudomonotone=_finding(is_monotone, found("pseudomonotone")),
        zero_on_diagonal=_finding(is_data, found("zero_on_diagonal")),
        subgradient=_finding(is_data, found("subgradient")),
        jacobian=_finding(is_data, found("jacobian")),
        lipschitz=operator.norm if operator else search.constants.lipschitz,
        c1=c,
        c2=c,
        strong_monotonicity=coupling.modulus if coupling else None,
        constants_proved=coupling is not None,
    )
