"""The order of imports, and the public interface, as the manual states them."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxrs

ROOT = Path(__file__).parents[1]


def imports_by_module():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {
            f"{node.module}.{alias.name}" if is_package(node.module) else node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxrs")
            for alias in node.names
        }
        for path in (ROOT / "jaxrs").rglob("[!_]*.py")
    }


def is_package(module):
    return ROOT.joinpath(*module.split(".")).is_dir()


def test_imports_run_one_way():
    table = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    order = re.findall(r"`(\w+)", " ".join(table))

    def rank(module):
        name = module.split(".")[1]
        return order.index(name) if name in order or is_package(f"jaxrs.{name}") else -1

    graph = imports_by_module()
    graphlib.TopologicalSorter(graph).prepare()
    assert not [(a, b) for a, used in graph.items() for b in used if rank(b) > rank(a)]


def test_the_reference_lists_every_public_name_and_argument():
    reference = (ROOT / "docs/reference.md").read_text()
    for prefix, module in (("", jaxrs), ("kernels.", jaxrs.kernels), ("plots.", jaxrs.plots)):
        for name in module.__all__:
            assert f"`{prefix}{name}" in reference, name
            if inspect.isfunction(item := getattr(module, name)) or item in (
                jaxrs.Model,
                jaxrs.Proposal,
            ):
                listed = re.search(rf"`{prefix}{name}\((.*?)\)`", reference)[1]
                names = re.findall(r"(?:^|, )\**(\w+)", listed)
                assert names == list(inspect.signature(item).parameters), name


def test_importing_jaxrs_loads_no_slow_or_optional_library():
    script = "import sys, jaxrs; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120).split()
    waiting = "arviz bambi blackjax matplotlib numpyro optax pymc pytensor scipy.sparse tqdm"
    assert not set(waiting.split()) & set(loaded)
