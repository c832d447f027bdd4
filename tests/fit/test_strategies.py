"""The recipe for a new strategy, followed as CONTRIBUTING.md gives it."""

import re
from pathlib import Path

import jax.scipy.stats
from scipy import stats

import jaxrs
from jaxrs.fit import strategies
from tests.checks import KEY, assert_follows


def test_a_strategy_is_one_file(tmp_path, monkeypatch, caplog):
    guide = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
    (tmp_path / "asinh.py").write_text(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1])
    monkeypatch.setattr(strategies, "__path__", [*strategies.__path__, str(tmp_path)])
    model = jaxrs.Model(
        {"x": jaxrs.real()}, lambda p: jax.scipy.stats.t.logpdf(p["x"], 2, 1), lambda p, _: 0.0
    )
    with caplog.at_level("DEBUG", "jaxrs"):
        draws = jaxrs.draw(KEY, model, 4000)["x"]
    assert "searching the bound under asinh coordinates" in caplog.text
    assert "plain coordinates" not in caplog.text
    assert_follows(draws, stats.t(2, 1).cdf)
