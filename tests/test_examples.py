"""Every example runs, and every Python snippet in the README, the docs and the docstrings."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxrs
from docs.tools import analyses

ROOT = Path(__file__).parents[1]
LONG = {"dimension", "textbook_rates"}
EXPECTED = {
    "quickstart": r"log evidence -5\.[89]",
    "textbook_rates": r"Poisson\(4\) under a geometric +2\.39 +2\.385 +0\.4[12]\d +0\.419",
    "two_proposals": r"uniform: acceptance 0\.(49|50|51).*Beta\(2, 2\): acceptance 0\.7[456]",
    "dimension": r"d = 10: acceptance 0\.1[56]\d+, theory 0\.1615",
    "compare_models": r"curve +0\.000.*cubic +-\d\..*line +-\d\d\..*LOO ranks \['cu.*'line'\]",
    "envelope": r"normal: acceptance 0\.[45].*Fitted: acceptance 0\.[89]",
    "pymc_predictions": r"slope +0\.0[45].*expect 1[01]\d hires",
    "modes": r"2 modes.*P\(theta > 0\) = 0\.(69|70|71)",
    "period": r"period 7\.3[01]\d ± 0\.00\d days, among \d+ peaks",
    "ode": r"R0 is between 3\.[0-3]\d and 3\.[4-7]\d",
    "hierarchy": r"for tau, then 9 normal parameters.*mean 3\.[567]",
    "change_point": r"P\(k = 12\) = 0\.4[45]",
    "many_genes": r"2000 of 2000 genes succeeded.*intervals hold the truth for 9[1-8]\.\d%",
    "bambi_groups": r"treated +0\.[5-9].*clinic new: 0\.[45].*probability (0\.99|1)",
    "certified": r"certified: P\(theta > 5\) = 0\.10",
    "million_rows": r"odds by 1\.(09|10)\d to 1\.1[01]\d.*bound is certified",
    "spline": r"Poisson regression.*took the regression.*by 1\.[12]\d to 1\.[23].*`sort`",
    "poststratification": r"independence.*by 4\.7%.*by 2\.[5-7]%.*in 3[5-9] regions",
    "forecast": r"forest route.*drifts by [2-5]\.\d% to [5-9]\.\d%.*hold 2\d of the 26",
    "gibbs": r"Gibbs: mean 1\.2[0-3].*exact: mean 1\.2[0-3]",
    "own_envelope": r"R-hat (1\.0[01]|0\.99).*chains: .* 10\.[01].*exact: .* 10\.[01]",
}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x64 = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", x64)
    plt.close("all")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in LONG))
        for path in sorted(ROOT.glob("examples/*.py"))
        if path.stem != "several_machines"  # test_team.py starts two of it
    ],
)
@pytest.mark.lengthy
def test_example(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(EXPECTED[path.stem], output, re.DOTALL), output
    for picture in re.findall(r'savefig\("(\S+)"', path.read_text()):
        assert Path(picture).stat().st_size > 5000


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if snippets(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.lengthy
def test_snippets(page):
    namespace = {}
    for snippet in snippets(page):
        exec(compile(snippet, str(page), "exec"), namespace)
    assert "jaxrs" in namespace


@pytest.mark.parametrize("name", analyses.ANALYSES)
def test_a_worked_analysis_is_that_of_its_script(name):
    page = (ROOT / "docs/analyses" / f"{name}.md").read_text()
    assert re.sub(r"```text\n.*?```\n\n", "", page, flags=re.DOTALL) == analyses.render(name)


PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {"": jaxrs, "kernels.": jaxrs.kernels, "plots.": jaxrs.plots}.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_api_pages_give_every_argument_and_an_example(name):
    assert re.search(rf'[" ]{name}[" ]', (ROOT / "docs/tools/hooks.py").read_text())
    item = PUBLIC[name]
    assert "Examples:" in item.__doc__
    if inspect.isfunction(item) or name in ("Model", "Proposal", "kernels.Split"):
        listed = re.findall(r"^    \**(\w+): ", inspect.getdoc(item), re.MULTILINE)
        assert set(inspect.signature(item).parameters) <= set(listed)
        assert "Raises:" in item.__doc__


@pytest.mark.lengthy
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example(name):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"jaxrs": jaxrs}):
        runner.run(test)
    assert runner.tries and not runner.failures
