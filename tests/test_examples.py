"""Every example runs, and every Python snippet in the README and the docs."""

import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
LONG = {"dimension", "textbook_rates"}
EXPECTED = {
    "quickstart": r"log evidence -5\.[89]",
    "textbook_rates": r"Poisson\(4\) under a geometric +2\.39 +2\.385 +0\.4[12]\d +0\.419",
    "two_proposals": r"uniform: acceptance 0\.(49|50|51).*Beta\(2, 2\): acceptance 0\.7[456]",
    "dimension": r"d = 10: acceptance 0\.1[56]\d+, theory 0\.1615",
    "compare_models": r"evidence favours the curve by \d+.*LOO ranks \['curve', 'line'\]",
    "modes": r"2 modes.*P\(theta > 0\) = 0\.(69|70|71)",
    "period": r"period 7\.3[01]\d days, among \d+ peaks",
    "ode": r"R0 is between 3\.[0-3]\d and 3\.[4-7]\d",
    "hierarchy": r"for mu, tau, then 8 groups.*mean 3\.[567]",
    "change_point": r"P\(k = 12\) = 0\.4[45]",
    "many_genes": r"1000 of 1000 genes succeeded.*intervals hold the truth for 9[1-8]\.\d%",
    "bambi_groups": r"1\|clinic\[H\].*elpd_loo +-(99|100)\..*the slope is 0\.5[234]",
    "certified": r"certified: P\(theta > 5\) = 0\.10",
    "million_rows": r"odds by 1\.(09|10)\d to 1\.1[01]\d.*bound is certified",
    "gibbs": r"Gibbs: mean 1\.2[0-3].*exact: mean 1\.2[0-3]",
    "perfect_mcmc": r"R-hat 1\.0[01]",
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
    for picture in re.findall(r"saved (\S+)", output):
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
