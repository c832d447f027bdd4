"""Warm and cold speed beside an earlier commit, for `python -m benchmarks.speed --against`.

A machine's speed drifts, so the two commits take many turns, and each figure is the median ratio
of neighbouring turns. Run as a script, this file measures whichever jaxrs is first on the path.
"""

import functools
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import arviz  # noqa: F401  Imported here so that the cold clock leaves imports out.
import jax

import jaxrs
from models import classic, posteriordb

ROOT = Path(__file__).parents[1]
COLD_TURNS, WARM_TURNS, WARM_SECONDS = 5, 15, 0.2
CASES = {"quickstart": classic.bioassay} | posteriordb.TEN


def seconds_of(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def first_call(name: str, seed: int) -> float:
    return seconds_of(lambda: jaxrs.sample(jax.random.key(seed), CASES[name]()))


def serve(name: str) -> None:
    """Answer each line: "cold", which must come first, "acceptance", or a count to draw."""

    @functools.cache
    def envelope() -> jaxrs.Envelope:
        return jaxrs.fit_envelope(jax.random.key(1), CASES[name]())

    def rate(count: int) -> float:
        return count / seconds_of(
            functools.partial(jaxrs.draw, jax.random.key(2), envelope(), count)
        )

    for turn, request in enumerate(sys.stdin):
        if request == "cold\n":
            # JAX has not started yet, so a fork is as cold as a new process.
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(pool.apply(first_call, (name, turn)), flush=True)
        else:
            print(
                envelope().acceptance if request == "acceptance\n" else rate(int(request)),
                flush=True,
            )


def start_server(name: str, root: Path | str) -> subprocess.Popen:
    paths = {"PYTHONPATH": str(root), "JAXRS_POSTERIORDB": str(posteriordb.FOLDER)}
    command, pipe = [sys.executable, "-P", __file__, name], subprocess.PIPE
    return subprocess.Popen(command, env=os.environ | paths, stdin=pipe, stdout=pipe, text=True)


def ask(server: subprocess.Popen, request: str) -> float:
    print(request, file=server.stdin, flush=True)
    return float(server.stdout.readline())


@contextmanager
def beside(commit: str) -> Iterator[Callable[[str], dict[str, float]]]:
    def compare(name: str) -> dict[str, float]:
        with start_server(name, folder) as then, start_server(name, ROOT) as now:

            def ratio(request: str, turns: int) -> float:
                orders = ([then, now][:: (-1) ** turn] for turn in range(turns))
                answers = [{server: ask(server, request) for server in order} for order in orders]
                return statistics.median(pair[now] / pair[then] for pair in answers)

            cold, count = ratio("cold", COLD_TURNS), 2000
            for _ in range(3):
                count = int(max(ask(server, str(count)) for server in (then, now)) * WARM_SECONDS)
            return {
                "cold, now ÷ then": cold,
                "warm, now ÷ then": ratio(str(count), WARM_TURNS),
                "acceptance then": ask(then, "acceptance"),
                "acceptance now": ask(now, "acceptance"),
            }

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield compare


if __name__ == "__main__":
    serve(sys.argv[1])
