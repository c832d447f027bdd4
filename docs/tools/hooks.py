"""MkDocs hooks. They add the API pages and what lies outside docs/, and mend the links to that."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
API = {
    "Models": "Model from_numpyro from_pymc from_bambi numpy_function real positive interval "
    "integer ordered simplex explain",
    "Drawing": "sample draw sample_many sample_mcmc compare_evidence",
    "Envelopes": "fit_envelope Envelope Proposal tune_proposal",
    "Kernels": "kernels.draw_one kernels.DrawInfo kernels.acceptance_complement kernels.Split "
    "kernels.ComplementInfo kernels.Status",
    "Plots": "plots.envelope plots.histogram plots.log_ratios",
    "Errors": "JaxrsError ModelError EnvelopeError BudgetError",
}


def on_files(files, config):
    names = {"index.md": "README.md"} | {x: x for x in ("CHANGELOG.md", "CONTRIBUTING.md")}
    pages = {uri: (ROOT / x).read_text().replace("](docs/", "](") for uri, x in names.items()}
    for title, members in API.items():
        entries = [f"::: jaxrs.{name}" for name in members.split()]
        pages[f"api/{title.lower()}.md"] = "\n\n".join([f"# {title}", *entries])
    for path in (ROOT / "LICENSE", *ROOT.glob("examples/*.py")):
        pages[path.relative_to(ROOT).as_posix()] = path.read_text()
    for uri, content in pages.items():
        files.append(File.generated(config, uri, content=content))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./((?:\.\./)?(?:examples/|CONTRIBUTING))", r"](\1", markdown)
