"""Run the examples, and write the manual's worked analyses and figures from them.

    python -m docs.tools.analyses [NAME ...]

An analysis is a script in the percent format, which editors and Jupytext open as a notebook.
"""

import contextlib
import io
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
EXAMPLES = DOCS.parent / "examples"
ANALYSES = [x.stem for x in sorted(EXAMPLES.glob("*.py")) if x.read_text().startswith("# %%")]
ILLUSTRATIONS = ["envelope", "dimension"]  # only their figures are used
_FIGURE = re.compile(r'^.*savefig\("(\S+)"\)  # (.+)$', re.MULTILINE)


def render(name: str, run: Callable[[str], str] = lambda code: "") -> str:
    """The page of an analysis. `run` runs a cell, and gives what it printed."""
    parts = []
    for cell in (EXAMPLES / f"{name}.py").read_text().split("# %%")[1:]:
        kind, text = (part.strip() for part in cell.split("\n", 1))
        if kind == "[markdown]":
            parts.append(re.sub(r"^# ?", "", text, flags=re.MULTILINE))
            continue
        parts.append(f"```python\n{text}\n```")
        if printed := re.sub(r"saved \S+\n", "", run(text)).rstrip():
            parts.append(f"```text\n{printed}\n```")
        parts += [f"![{caption}](../figures/{file})" for file, caption in _FIGURE.findall(text)]
    source = f"[`examples/{name}.py`](../../examples/{name}.py)"
    parts.append(f"This page is made from {source}, which you can run as it is.")
    return "\n\n".join(parts) + "\n"


def remake(name: str) -> None:
    namespace = {"__name__": "__main__"}

    def run(code: str) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, name, "exec"), namespace)
        return printed.getvalue()

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if name in ANALYSES:
            (DOCS / "analyses" / f"{name}.md").write_text(render(name, run))
        else:
            run((EXAMPLES / f"{name}.py").read_text())
        for path in Path().glob("*.png"):  # a palette makes them a third of the size
            small = Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "figures" / path.name, optimize=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:] or ANALYSES + ILLUSTRATIONS:
        print(name, flush=True)
        remake(name)
