"""Batches on process pools and on Dask."""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from problems import planted

import equipoise as ep

M, q, ROWS, _ = planted()
COSTS = q + np.random.default_rng(0).standard_normal((300, 8))


def used_solver():
    solver = ep.Solver(ep.AffineVI(M, q), ep.Polyhedron(**ROWS), callback=lambda state: None)
    solver.update(b=ROWS["b"] + 0.1)
    return solver


class CountingPool(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


def test_threads_and_processes_keep_the_order_of_rows():
    solver = used_solver()
    expected, spawn = solver.solve_batch(q=COSTS).x, multiprocessing.get_context("spawn")
    with CountingPool(3) as threads, ProcessPoolExecutor(2, spawn) as processes:
        for executor in threads, processes:
            assert_allclose(solver.solve_batch(q=COSTS, executor=executor).x, expected, atol=1e-9)
        assert 1 < threads.tasks < 30
        with pytest.raises(ValueError, match="row 299"):
            solver.solve_batch(q=np.r_[COSTS[1:], [q * np.nan]], executor=threads)


def operator_that_ends_one_worker(marker, x):
    if x[0] > 5.5:
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            pass
        else:
            os._exit(1)
    return x - 100


def test_dask_survives_a_lost_worker(tmp_path):
    marker, caps = tmp_path / "lost", np.linspace(1, 10, 200)[:, None]
    fragile = ep.Solver(ep.VI(functools.partial(operator_that_ends_one_worker, marker)), ep.Orthant(1))
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        solver, executor = used_solver(), client.get_executor()
        assert_allclose(solver.solve_batch(q=COSTS, executor=executor).x, solver.solve_batch(q=COSTS).x, atol=1e-9)
        assert_allclose(fragile.solve_batch(upper=caps, executor=executor).x, caps)
    assert marker.exists()
