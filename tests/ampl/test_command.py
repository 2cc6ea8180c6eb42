"""The installed command, run by a person and by Pyomo's own drivers."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig

import pyomo.environ as pyo
import pytest
from nl_files import cube_root, market, program, written
from pyomo.mpec import Complementarity, complements
from pyomo_models import priced_program

import equipoise as ep

COMMAND = shutil.which("equipoise", path=sysconfig.get_path("scripts"))


def run(*words, **environment):
    return subprocess.run(
        [COMMAND, *map(str, words)], capture_output=True, encoding="utf-8", env=os.environ | environment
    )


def code_of(stub):
    return int(stub.with_suffix(".sol").read_text().split()[-1])


@pytest.fixture
def stub(tmp_path):
    (tmp_path / "root.nl").write_bytes(cube_root())
    return tmp_path / "root"


@pytest.mark.parametrize("driver", ["path", "asl"])
def test_pyomos_drivers(driver):
    m, solver = market(), pyo.SolverFactory(driver, executable=COMMAND)
    if driver == "asl":
        solver.options["solver"] = "equipoise"
        pyo.TransformationFactory("mpec.nl").apply_to(m)
    pyo.assert_optimal_termination(solver.solve(m, options={"convergence_tolerance": 1e-9, "lemke_start": "first"}))
    assert (m.price.value, m.output["old mill"].value) == pytest.approx((6, 4))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_objectives_rates(sense):
    m = priced_program(sense)
    pyo.assert_optimal_termination(pyo.SolverFactory("asl:equipoise", executable=COMMAND).solve(m))
    assert [int(sense) * m.dual[row] for row in (m.disc, m.band, m.level)] == pytest.approx([-0.5, 2, 6])


def test_a_person_sees_progress_and_names(tmp_path):
    done = run(written(market(), tmp_path / "a market.nl"), PYTHONUTF8="1")
    assert done.returncode == 0 and all(word in done.stdout for word in ("residual", "solved", "output[café]"))
    assert not list(tmp_path.glob("*.sol"))


def test_exit_codes(stub):
    assert run(stub, "max_iter=1").returncode == 1
    for words, complaint in [([stub, "colour=red"], "colour"), ([stub, "tol=few"], "tol"), (["none.nl"], "none.nl")]:
        done = run(*words)
        assert done.returncode == 2 and complaint in done.stderr and "Traceback" not in done.stderr


def test_version_and_options():
    module = subprocess.run([sys.executable, "-m", "equipoise", "-v"], capture_output=True, text=True)
    assert module.stdout == run("-v").stdout == f"equipoise {ep.__version__}\n"
    assert "major_iteration_limit" in run("-=").stdout and "-AMPL" in run("--help").stdout


def test_result_codes_and_the_order_of_options(stub):
    for words, environment, code in [
        ([], {}, 0),
        ([], {"path_options": "majiterlim 1"}, 400),
        (["max_iter=99"], {"equipoise_options": "max_iter=1"}, 0),
        (["cumulative_iteration_limit=0"], {}, 400),
        (["time_limit=0"], {}, 402),
    ]:
        assert run(stub, "-AMPL", *words, **environment).returncode == 0 and code_of(stub) == code


def test_an_unbounded_program(stub):
    stub.with_suffix(".nl").write_bytes(program([("v", 0)], (-float("inf"), 1.0), 0.0))
    assert run(stub, "-AMPL").returncode == 0 and code_of(stub) == 300


def test_an_old_answer_does_not_outlive_a_bad_file(stub):
    run(stub, "-AMPL")
    stub.with_suffix(".nl").write_bytes(cube_root()[:-9])
    assert run(stub, "-AMPL").returncode == 2 and [path.name for path in stub.parent.iterdir()] == ["root.nl"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("is_client", [False, True])
def test_ctrl_c(stub, is_client):
    stub.with_suffix(".nl").write_bytes(program([("o", 44), ("v", 0)], (-9.0, 9.0), 0.0))
    words = [COMMAND, stub, *["-AMPL"] * is_client, "method=extragradient", "rho=1e-12", "max_iter=1e15", "verbose=yes"]
    with subprocess.Popen(
        words,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert (process.returncode == 0 and code_of(stub) == 403) if is_client else process.returncode == 130


def test_asls_flags_and_keywords(stub):
    for words, environment, exit_code in [
        ([stub, "-AMPLln"], {"equipoise_options": "version max_iter=0"}, 0),
        (["-s", stub, "max_iter=0"], {}, 1),
        ([stub, "wantsol=1", "solver=clarabel", "max_iter", "0"], {}, 1),
    ]:
        stub.with_suffix(".sol").unlink(missing_ok=True)
        assert run(*words, **environment).returncode == exit_code and code_of(stub) == 400


def test_a_client_does_not_wait_for_numpy(stub):
    done = run(stub, "-AMPL", PYTHONPROFILEIMPORTTIME="1")
    assert code_of(stub) == 0 and "equipoise._core" in done.stderr and "numpy" not in done.stderr


@pytest.mark.parametrize("has_pair", [False, True])
def test_a_system_that_is_not_square(stub, has_pair):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(3))
    m.total = pyo.Constraint(expr=m.x + m.y == 4)
    if has_pair:
        m.pair = Complementarity(expr=complements(m.z >= 0, m.z >= m.x))
    done = run(written(m, stub.with_suffix(".nl")), "-AMPL")
    assert done.returncode == 2 * has_pair and "not square" in done.stdout + done.stderr


def test_a_bound_that_crosses_the_limit_of_a_pair_is_infeasible(stub):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(None, 1))
    m.pair = Complementarity(expr=complements(m.x >= 2, 3 * m.x + 1 >= 0))
    assert run(written(m, stub.with_suffix(".nl")), "-AMPL").returncode == 0 and code_of(stub) == 201


def test_equations_that_conflict_with_bounds_are_infeasible(stub):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.total, m.gap = pyo.Constraint(expr=m.x + m.y == 1), pyo.Constraint(expr=m.x - m.y == 3)
    assert "gap" in run(written(m, stub.with_suffix(".nl")), "-AMPL").stdout and code_of(stub) == 201
