"""What a notebook's cell costs when it is run again, and the memory that this takes.

python -m benchmarks.second_call            as it is, and with another prior scale
python -m benchmarks.second_call --memory   over 200 models that share no program
"""

import gc
import importlib
import json
import os
import sys
import time
from pathlib import Path

import numpy as np

import jaxrs
from benchmarks import report
from benchmarks.speed import in_fresh_process
from models import classic
from models.rerun import BUILDERS


def work(_: str, library: str, __: str) -> dict[str, float]:
    """Each time is from the model's first line to 4,000 draws."""
    if library != "Model":
        importlib.import_module(library.lower())
    seconds = []
    for scale in (2.0, 2.0, 0.7):
        start = time.perf_counter()
        jaxrs.sample(0, BUILDERS[library](scale))
        seconds.append(time.perf_counter() - start)
    first, equal, changed = seconds
    return {"first s": first, "equal ÷ first": equal / first, "changed ÷ first": changed / first}


def measure_memory() -> None:
    for count in range(1, 201):
        jaxrs.draw(0, classic.normal_mean(np.linspace(0, 1, count + 1)), 100)
        if count % 25 == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            print(f"{count} models: {pages * os.sysconf('SC_PAGE_SIZE') / 1e6:,.0f} MB", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(work(*sys.argv[2:])))
    elif sys.argv[1:] == ["--memory"]:
        measure_memory()
    else:
        module = "benchmarks.second_call"
        report.print_table({k: in_fresh_process("jaxrs", k, "", module) for k in BUILDERS})
