"""Two real processes on loopback."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.checks import KEY
from tests.sampling.team_member import many_outcome, shared_outcomes


def run_two(module, *middle):
    """The exit code and the output of each."""
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    command, root = [sys.executable, "-m", module, address, *middle], Path(__file__).parents[2]
    processes = [
        subprocess.Popen([*command, rank], cwd=root, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [process.returncode for process in processes], outputs


@pytest.mark.lengthy
def test_processes_agree_and_none_is_left_waiting():
    codes, outputs = run_two("tests.sampling.team_member")
    (first, survivor), (second,) = (
        [json.loads(line) for line in output.splitlines() if line.startswith(("{", '"'))]
        for output in outputs
    )
    assert first["shared"] == second["shared"] == shared_outcomes()
    assert isinstance(first["shared"]["model"], int)
    assert (first["parities"], second["parities"]) == ([0], [1])
    assert first["many"] == second["many"] == many_outcome(KEY, [])
    assert "holds nan" in first["many"][-1]
    assert (sorted(first["chunks"]), second["chunks"]) == ([0, 4], [2])
    assert first["many with other keys"].startswith("EnvelopeError: Process 1 disagrees")

    assert first["other keys"].startswith("EnvelopeError: Process 1 disagrees")
    assert second["other keys"].startswith("EnvelopeError: Process 0 disagrees")
    assert abs(first["alone"] - second["alone"]) > 0
    assert first["one refuses"].startswith("BudgetError: Process 1 stopped on an error")
    assert second["one refuses"].startswith("EnvelopeError: The posterior looks improper")
    for process in (first, second):
        assert process["one is late"].startswith("BudgetError: max_seconds = 1000 ran out")
        assert process["unsent offender"] == 0

    assert codes == [1, 9]
    assert re.match(r"BudgetError: Another process could not be reached.*\.partial", survivor, re.S)


@pytest.mark.slow
def test_the_example():
    codes, outputs = run_two("examples.several_machines", "2")
    first, second = (re.search(r"of 2: mean slope (\S+)", output)[1] for output in outputs)
    assert codes == [0, 0]
    assert first == second
    assert float(first) == pytest.approx(8.893, abs=0.025)
