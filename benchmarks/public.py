"""Solves every QP or LP in a folder, beside PIQP and Clarabel, and prints a Markdown table.

It reads MPS files, and the .mat files of the Maros-Meszaros set as the qpbenchmark project distributes them.
"""

from __future__ import annotations

import argparse
import gzip
import multiprocessing
import tempfile
import warnings
from collections.abc import Callable
from math import inf
from pathlib import Path
from statistics import geometric_mean
from time import process_time
from typing import Any

import highspy
import numpy as np
import peers
import scipy.io
import scipy.sparse as sp
from cases import stated
from compare import ACCURACY, milliseconds
from models import Array, Program

import equipoise as ep

SECONDS = 10
"""A solver that takes longer has failed."""
REPEAT_SECONDS = 0.2
INFINITE = 1e19
"""The files write missing limits as numbers beyond this."""


def from_ranges(P: Any, q: Array, rows: Any, limits: list[Array]) -> Program:
    """`limits` has the lower and upper ones of the rows, and then those of the variables."""
    low, high, lower, upper = (np.where(abs(v) < INFINITE, v, np.copysign(inf, v)) for v in map(np.array, limits))
    is_equation, rows = low == high, sp.csr_matrix(rows, dtype=float)
    signed, ends = sp.vstack([rows, -rows], format="csr"), np.concatenate([high, -low])
    kept = np.isfinite(ends) & ~np.tile(is_equation, 2)
    return Program(P, q, signed[kept], ends[kept], rows[is_equation], high[is_equation], lower, upper)


def read_mat(path: Path) -> Program:
    """The last rows of its matrix are the identity, and hold the bounds."""
    stored = scipy.io.loadmat(path)
    q, low, high = (np.ravel(stored[name]).astype(float) for name in ("q", "l", "u"))
    count = len(low) - len(q)
    limits = [low[:count], high[:count], low[count:], high[count:]]
    return from_ranges(sp.csc_matrix(stored["P"], dtype=float), q, sp.csr_matrix(stored["A"])[:count], limits)


def read_mps(path: Path) -> Program:
    reader = highspy.Highs()
    reader.silent()
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, "problem.mps")
        unpacked.write_bytes((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))
        reader.readModel(str(unpacked))
    lp = reader.getLp()
    rows = sp.csc_matrix((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, lp.num_col_))
    limits = [lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_]
    return from_ranges(sp.csc_matrix((lp.num_col_, lp.num_col_)), np.array(lp.col_cost_), rows, limits)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The answer and the least time, from a process that can be stopped."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def repeat() -> None:
        times: list[float] = []
        while sum(times) < REPEAT_SECONDS:
            began, answer = process_time(), call()
            times.append(process_time() - began)
        theirs.send((answer, min(times)))

    worker = context.Process(target=repeat)
    worker.start()
    found: tuple[Any, float] = ours.recv() if ours.poll(SECONDS + 1) else (None, inf)
    worker.kill()
    worker.join()
    return found


def contest(program: Program) -> tuple[str, float, float]:
    """Our status, our time and the faster peer's. A peer counts wherever it reports success."""

    def solve() -> tuple[str, Array]:
        result = ep.solve(*stated(program), time_limit=SECONDS)
        return str(result.status), result.x

    answer, seconds = timed(solve)
    status, x = answer or ("time_limit", None)
    rivals = [found for found in map(timed, peers.sparse_solvers(program).values()) if found[0] is not None]
    if status == "solved":
        # The peers may gain from violating rows, so only their nearly exact points can refute ours.
        values = [program.objective(y) for y, _ in rivals if program.violation(y) < ACCURACY**2]
        status = "solved" if program.error(x, min([program.objective(x), *values])) <= ACCURACY else "wrong"
    return status, seconds, min((taken for _, taken in rivals), default=inf)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(path for path in parser.parse_args().folder.iterdir() if {".mat", ".mps"} & set(path.suffixes))
    warnings.simplefilter("ignore", ep.ConvergenceWarning)
    print("| Problem | Status | equipoise, ms | Faster peer, ms |\n|---|---|--:|--:|")
    rows = []
    for path in paths:
        rows.append(contest((read_mat if path.suffix == ".mat" else read_mps)(path)))
        status, seconds, peer = rows[-1]
        times = " | ".join("failed" if taken == inf else milliseconds(taken) for taken in (seconds, peer))
        print(f"| {path.name.partition('.')[0]} | {status} | {times} |", flush=True)
    ratios = [peer / seconds for status, seconds, peer in rows if status == "solved" and peer < inf]
    solved, by_peers = sum(row[0] == "solved" for row in rows), sum(row[2] < inf for row in rows)
    print(f"\n{solved} of {len(rows)} solved; by a peer, {by_peers}")
    if ratios:
        print(f"Peer's time over ours: {geometric_mean(ratios):.2f} in the geometric mean, {min(ratios):.2f} at least")


if __name__ == "__main__":
    main()
