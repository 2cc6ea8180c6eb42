"""Tables, progress bars, pictures and reprs."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import METHODS, planted

import equipoise as ep
from equipoise.testing import planted_problems

M, q, ROWS, SOLUTION = planted()
f, K = ep.AffineVI(M, q), ep.Polyhedron(**ROWS)


@pytest.mark.parametrize("method", METHODS)
def test_verbose_prints_a_short_table(method, capsys):
    ep.solve(f, K, method=method)
    assert capsys.readouterr() == ("", "")
    ep.solve(f, K, method=method, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert (lines[0].split()[0], lines[1].split()[0], lines[-1].split()[0]) == ("iteration", "1", "solved:")
    assert len(lines) < 25


@pytest.mark.parametrize("threads", [1, 2])
def test_a_verbose_batch_shows_a_progress_bar(threads, capsys):
    ep.Solver(f, K, verbose=True).solve_batch(q=np.tile(q, (70, 1)), threads=threads)
    printed = capsys.readouterr()
    assert "70/70" in printed.err
    assert not printed.out


def test_reprs_are_short_and_informative():
    big = ep.AffineVI(np.eye(500), np.ones(500))
    assert repr(big + ep.L2Norm(2)) == "AffineVI(M=<array 500×500>, q=<array 500>) + L2Norm(weight=2.0)"
    assert repr(ep.Box(0, [1, 2]) & ep.Simplex(2)) == "(Box(lower=0, upper=[1.0, 2.0]) & Simplex(n=2, total=1.0))"
    solver = ep.Solver(big, ep.Product(*[ep.Orthant(1)] * 500))
    shown = [repr(value) for value in (solver, solver.solve(), solver.solve_batch(q=np.ones((3, 500))))]
    assert all(len(text) < 200 and "\n" not in text for text in shown)
    assert "status='solved'" in shown[1]
    assert shown[2] == "BatchResult(rows=3, solved=3)"


@pytest.mark.parametrize(("method", "lines"), [("auto", 2), ("extragradient", 3), ("linesearch", 3)])
def test_plot(method, lines):
    result = ep.solve(f, K, method=method, history=True)
    assert len(result.plot().axes) == 1
    left, right = result.plot(SOLUTION).axes
    assert_allclose(left.lines[0].get_ydata(), result.history.residual, atol=1e-16)
    assert len(right.lines) == lines
    plt.close("all")
    with pytest.raises(ValueError, match="history=True"):
        ep.solve(f, K).plot()


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("matplotlib.pyplot", "plot", lambda: ep.solve(f, K, history=True).plot()),
        ("tqdm.auto", "progress", lambda: ep.Solver(f, K, verbose=True).solve_batch(q=[q])),
        ("cvxpy", "cvxpy", lambda: ep.from_cvxpy(None, [])),
        ("hypothesis.strategies", "testing", planted_problems),
    ],
)
def test_a_missing_extra_is_named(module, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"`{extra}` extra"):
        call()


def test_the_tables_error_falls_while_the_residual_waits(capsys):
    f, K = ep.AffineVI([[1, 2], [-2, 1]], [-3, 4]), ep.Box([0, 0], 2)
    result = ep.solve(f, K, method="linesearch", verbose=True, history=True)
    header, *rows, _ = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header[:3] == ["iteration", "residual", "error"] and "seconds" in header
    assert float(rows[-1][1]) > 0.1 and float(rows[-1][2]) < 1e-3
    assert result.history.residual[-1] == result.residual
