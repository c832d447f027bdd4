"""Warm and cold speed beside an earlier commit, for `python -m benchmarks.speed --against`.

Run as a script, this file measures whichever jaxrs is first on the path.
"""

import json
import os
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
TURNS = 2
CASES = {"quickstart": classic.bioassay} | posteriordb.TEN


def measure(name: str) -> dict[str, float]:
    start = time.perf_counter()
    model = CASES[name]()
    jaxrs.sample(jax.random.key(0), model)
    cold = time.perf_counter() - start
    envelope = jaxrs.fit_envelope(jax.random.key(1), model)

    def rate(count: int) -> float:
        start = time.perf_counter()
        jaxrs.draw(jax.random.key(2), envelope, count)
        return count / (time.perf_counter() - start)

    count = int(rate(int(rate(2000) / 5)) * 0.4)
    warm = max(rate(count) for _ in range(3))
    return {"cold": cold, "warm": warm, "acceptance": envelope.acceptance}


def in_fresh_process(name: str, root: Path | str) -> dict[str, float]:
    paths = {"PYTHONPATH": str(root), "JAXRS_POSTERIORDB": str(posteriordb.FOLDER)}
    command = [sys.executable, "-P", __file__, name]
    return json.loads(subprocess.check_output(command, env=os.environ | paths, timeout=900))


@contextmanager
def beside(commit: str) -> Iterator[Callable[[str], dict[str, float]]]:
    def compare(name: str) -> dict[str, float]:
        runs = [in_fresh_process(name, root) for root in (folder, ROOT) * TURNS]
        then, now = ({key: [run[key] for run in runs[i::2]] for key in runs[0]} for i in (0, 1))
        return {
            "acceptance then": then["acceptance"][0],
            "acceptance now": now["acceptance"][0],
            "warm, now ÷ then": max(now["warm"]) / max(then["warm"]),
            "cold, now ÷ then": min(now["cold"]) / min(then["cold"]),
        }

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield compare


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
