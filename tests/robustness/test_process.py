"""Signals, threads, forks and memory."""

import gc
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import planted

import equipoise as ep

M, q, ROWS, SOLUTION = planted()
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, /proc or resource limits")


def run_script(script):
    """In a process of its own, so that a hang or an abort fails one test."""
    header = "import os, signal, threading, numpy as np, scipy.sparse as sp, equipoise as ep\n"
    done = subprocess.run([sys.executable, "-c", header + script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@on_linux
@pytest.mark.parametrize(
    "call", ["solve()", "solve_batch(q=np.ones((9, 2)), threads=1)", "solve_batch(q=np.ones((9, 2)), threads=2)"]
)
def test_ctrl_c_interrupts_an_endless_solve_and_leaves_the_solver_usable(call):
    script = f"""
signal.signal(signal.SIGINT, signal.default_int_handler)
f = ep.AffineVI([[0, 1], [-1, 0]], [1, 1])
solver = ep.Solver(f, ep.Reals(2), method="extragradient", rho=1e-9, max_iter=10**15)
threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    solver.{call}
except KeyboardInterrupt:
    print(solver.solve([1, -1]).status)
"""
    assert run_script(script) == ["solved"]


@on_linux
def test_ctrl_c_is_heard_while_the_players_convexity_is_examined():
    """The stage that asks about convexity must pass the interrupt on, and not take it for the answer no."""
    script = """
m, weights = ep.Model(), np.linspace(1, 2, 4000)
x = m.variable("x", (40, 4000), lower=0, start=1)
for i in range(40):
    m.player(f"p{i}", x[i], minimize=(np.exp(weights * x[i]) + x[i] * (x[i - 1] / 10 - 8)).sum())
solver = m.solver()
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    signal.setitimer(signal.ITIMER_REAL, 0.005)
    solver.solve()
except KeyboardInterrupt:
    print("heard")
"""
    assert run_script(script) == ["heard"]


@on_linux
def test_fork_after_a_batch():
    script = """
solver = ep.Solver(ep.AffineVI(np.eye(3), np.ones(3)), ep.Orthant(3))
work = lambda: solver.solve_batch(q=np.ones((2000, 3)), threads=2).success.all()
work()
if os.fork() == 0:
    os._exit(0 if work() else 1)
print(os.wait()[1])
"""
    assert run_script(script) == ["0"]


@on_linux
def test_memory_stays_flat_over_a_million_solves():
    script = """
solver, q = ep.Solver(ep.AffineVI(np.eye(3), np.ones(3)), ep.Simplex(3)), np.random.default_rng(0).random((99, 3))
def pages(count):
    for k in range(count):
        solver.update(q=q[k % 99])
        solver.solve().x
        if k % 100 == 0:
            ep.solve(ep.VI(np.sinh), ep.Ball(q[0], 0.1), history=True, callback=lambda state: None).history
    return int(open("/proc/self/statm").read().split()[1])
print(pages(10_000), pages(1_000_000))
"""
    before, after = map(int, run_script(script))
    assert after - before < 250


@on_linux
@pytest.mark.parametrize(
    "call",
    [
        "ep.Reals(10**8)",
        "ep.Simplex(2 * 10**7)",
        "ep.Ball(np.zeros(10**7), 1)",
        "ep.MatrixGame(sp.csr_array((1, 2 * 10**9)))",
        "ep.Ellipsoid(sp.diags([1.0, 4, 1], [-1, 0, 1], shape=(10**5, 10**5)), np.zeros(10**5))",
        "ep.solve(ep.AffineVI(eye, ones), ep.Reals(10**5), method='extragradient', rho=1e-6, history=True)",
        "ep.solve(ep.AffineVI(sp.random(10**5, 10**5, 4e-5, rng=0) + eye / 9, ones), ep.Reals(10**5))",
        "ep.solve(ep.AffineVI(np.ones((6000, 6000)), -np.ones(6000)), ep.Orthant(6000))",
        "K = ep.Simplex(2)\n    for _ in range(60): K = ep.Product(K, K)",
        "K = ep.Simplex(2)\n    for _ in range(10**5): K = ep.Product(K)",
    ],
)
def test_what_cannot_fit_raises_under_a_memory_cap(call):
    script = f"""
import resource
eye, ones = sp.identity(10**5), np.ones(10**5)
cap = int(open("/proc/self/statm").read().split()[0]) * 4096 + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    {call}
except (MemoryError, ValueError):
    print("refused")
"""
    assert run_script(script) == ["refused"]


def test_problems_can_be_shared_between_threads():
    K = ep.Polyhedron(**ROWS)
    problems = [(ep.AffineVI(M, q), "extragradient"), (ep.VI(lambda x: M @ x + q), "auto")] * 20
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda problem: ep.solve(problem[0], K, method=problem[1]), problems):
            assert_allclose(result.x, SOLUTION, atol=1e-6)


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_a_solver_in_use_refuses_another_thread_which_runs_meanwhile():
    f = ep.AffineVI([[0, 1], [-1, 0]], [1, 1])
    solver = ep.Solver(f, ep.Reals(2), method="extragradient", rho=1e-9, max_iter=10**15, time_limit=0.5)
    worker = threading.Thread(target=solver.solve)
    worker.start()
    with pytest.raises(RuntimeError, match="already in use"):
        while worker.is_alive():
            solver.update(q=[1, 1])
    worker.join()


def test_a_solver_refuses_its_own_callback_but_other_solves_may_nest():
    solver = ep.Solver(ep.AffineVI(M, q), ep.Reals(8), callback=lambda state: solver.solve())
    with pytest.raises(RuntimeError, match="already in use"):
        solver.solve()
    inner = ep.VI(lambda x: x - ep.solve(ep.AffineVI(2 * np.eye(1), -x - 1), ep.Reals(1)).x)
    assert_allclose(ep.solve(inner, ep.Reals(1)).x, [1])


def test_cycles_through_functions_are_collected():
    class Model:
        def __init__(self):
            self.f, self.K = (
                ep.VI(self.identity) + ep.ConvexTerm(self.zero, self.identity),
                ep.ProjectionSet(2, self.identity),
            )
            self.solver = ep.Solver(self.f, self.K & ep.Orthant(2), callback=self.zero, projection=self.identity)
            self.result = self.solver.solve()

        def identity(self, x):
            return x

        def zero(self, _):
            return 0.0

    reference = weakref.ref(Model())
    gc.collect()
    assert reference() is None


def test_a_solver_keeps_its_functions_alive():
    solver = ep.Solver(
        ep.VI(lambda x: x - 1), ep.Product(ep.ProjectionSet(1, lambda x: x)), gamma=lambda k: 1, method="linesearch"
    )
    solver.update(f=ep.VI(lambda x: x - 2))
    gc.collect()
    assert_allclose(solver.solve().x, [2])


TANGLED = """
def tangled(n):
    rng = np.random.default_rng(1)
    rows = sp.csr_array((rng.normal(size=5 * n), (np.arange(5 * n) // 5, rng.integers(0, n, 5 * n))), shape=(n, n))
    return ep.Polyhedron(rows, np.ones(n))
"""


@on_linux
@pytest.mark.parametrize(
    "problem",
    [
        "ep.VI(lambda x: x - 3), tangled(15_000)",
        "ep.AffineVI(np.random.default_rng(0).random((9000, 9000)), np.ones(9000)), ep.Reals(9000)",
    ],
)
def test_a_factorization_can_be_left_unfinished(problem):
    """These factors would take minutes, so only a run that stops inside them ends before the script's time is up."""
    assert run_script(f"{TANGLED}print(ep.solve({problem}, time_limit=0.5).status)") == ["time_limit"]


@on_linux
def test_factors_that_do_not_fit_are_kept_from_clarabel():
    script = """
import resource
K = tangled(20_000)
cap = int(open("/proc/self/statm").read().split()[0]) * 4096 + 3 * 10**8
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    K.project(np.full(K.dim, 3.0))
except MemoryError:
    print("refused")
"""
    assert run_script(TANGLED + script) == ["refused"]


def test_the_interpreter_may_exit_beside_a_solving_daemon_thread():
    script = """
import time
def work():
    while True:
        ep.solve(ep.VI(lambda x: time.sleep(0.001) or x - 1), ep.Reals(2))
threading.Thread(target=work, daemon=True).start()
time.sleep(0.2)
print("done")
"""
    assert run_script(script) == ["done"]


@on_linux
def test_a_refused_model_is_told_how_much_it_needs():
    script = """
import resource
x = ep.Model().variable("x", 7000)
cap = int(open("/proc/self/statm").read().split()[0]) * 4096 + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    x[:, None] / x
except MemoryError as error:
    print(*str(error).split()[5:7])
"""
    amount, unit = run_script(script)
    assert unit == "GiB" and 0.5 < float(amount) < 2


@on_linux
def test_a_jacobian_is_refused_with_its_whole_size_before_that_is_taken():
    """The Hessian and the constraint have 10¹⁰ derivatives each, at 32 bytes, which the test of the second order needs.
    It writes them out because the loss and the constraint share a kink."""
    script = """
m = ep.Model()
x = m.variable("x", 10**5, lower=0, start=0.5)
kink = abs(x[0] - 9)
m.player("p", x, minimize=((x**2 - 1) ** 2).sum() + kink)
m.constraint("c", np.cos(x + x.mean() + 1e-3 * kink) <= 0.1)
try:
    m.solve()
except MemoryError as error:
    print(str(error).split()[5], open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    needed_gib, taken_kib = map(float, run_script(script))
    assert needed_gib == pytest.approx(64e10 / 2**30, rel=0.05)
    assert taken_kib < 2**20


@on_linux
def test_a_forked_child_solves_on_threads_too():
    script = """
def solve():
    M = np.eye(900) + np.ones((900, 900)).cumsum(0) / 1e6
    return ep.solve(ep.AffineVI(M, np.ones(900)), ep.Reals(900), threads=2)
first = solve()
if not os.fork():
    os._exit(int((solve().x != first.x).any()))
print(os.wait()[1])
"""
    assert run_script(script) == ["0"]
