"""Times equipoise beside its peers on one thread, and prints a Markdown table."""

from __future__ import annotations

import argparse
import os
from math import inf
from statistics import median
from time import perf_counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cases import Case

ACCURACY = 1e-6
SECONDS_PER_ROW = 3


def measure(case: Case) -> dict[str, float]:
    """Median seconds. The contestants take turns, so each meets the same noise; a wrong answer takes for ever."""
    calls = {**case.peers, "ours": case.ours}
    times: dict[str, list[float]] = {name: [] for name in calls}
    answers: dict[str, object] = {}
    began = perf_counter()
    while len(times["ours"]) < 300 and (not answers or perf_counter() - began < SECONDS_PER_ROW):
        for name, call in calls.items():
            start = perf_counter()
            answer = call()
            times[name].append(perf_counter() - start)
            answers[name] = answer
    return {name: median(times[name]) if case.error(answers[name]) <= ACCURACY else inf for name in calls}


def milliseconds(seconds: float) -> str:
    return "wrong" if seconds == inf else f"{float(f'{1e3 * seconds:.3g}'):,g}"


def main() -> None:
    # BLAS reads these when NumPy is first imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    import numpy as np
    from cases import GROUPS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Problem | Fastest peer | Peer, ms | equipoise, ms | Ratio |\n|---|---|--:|--:|--:|")
    for group in arguments.groups or GROUPS:
        for case in GROUPS[group](np.random.default_rng(arguments.seed)):
            seconds = measure(case)
            peer = min(case.peers, key=seconds.__getitem__)
            cells = case.label, peer, milliseconds(seconds[peer]), milliseconds(seconds["ours"])
            print(f"| {' | '.join(cells)} | {seconds[peer] / seconds['ours']:.1f} |", flush=True)


if __name__ == "__main__":
    main()
