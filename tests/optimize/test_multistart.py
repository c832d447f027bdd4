"""Ordinary models with distant modes, through both calls. benchmarks/modes.py has a long sweep."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.distributions.transforms import ExpTransform

import jaxrs
from benchmarks.modes import outcomes_of_sample, outcomes_of_sample_many
from jaxrs.optimize import multistart
from jaxrs.optimize.executors import OnHost
from jaxrs.optimize.laplace import Laplace, refine_modes
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.mode_table import ModeTable
from jaxrs.optimize.starts import find_crests, scan_lines
from jaxrs.optimize.symmetries import list_images
from jaxrs.optimize.types import LocalMaxima, SearchOptions
from jaxrs.target.target import build_posterior_target
from models import classic, multimodal
from tests.checks import KEY, assert_follows


@functools.cache
def problem(name):
    return multimodal.PROBLEMS[name]()


def modes_of(model, seed=0, effort=1):
    with np.errstate(all="ignore"):
        target = build_posterior_target(model._density())
        return find_modes(target, np.random.default_rng(seed), SearchOptions(effort))


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("two_normals", 2),
        ("absorption", 2),
        ("two_decays", 2),
        ("one_factor", 2),
        ("three_normals", 6),
    ],
)
def test_every_mode_is_found_on_every_key(name, count):
    for seed in range(3):
        found = modes_of(problem(name).model.with_data(problem(name).simulation(seed)[1]), seed)
        assert (
            sum(mode.log_density > found.modes[0].log_density - 10 for mode in found.modes) == count
        )
        assert found.search_summary.unseen_share < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_normals", "absorption", "unplaced_line"])
def test_sample_gives_each_mode_its_mass(name):
    assert outcomes_of_sample(problem(name), 2) == {"right": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"), [("two_lines", 12), ("two_readings", 200), ("two_decays", 60)]
)
def test_sample_many_gives_each_mode_its_mass(name, count):
    assert outcomes_of_sample_many(problem(name), count)["right"] == count


@pytest.mark.slow
def test_sample_many_finds_a_narrow_mode_within_a_broad_one():
    """Here the first ascents reach only the plateau on which the line misses the data."""
    case, seeds = problem("unplaced_line"), [3, 141, 156, 596]
    datasets = {"y": np.array([case.simulation(seed)[1]["y"] for seed in seeds])}
    posterior = jaxrs.sample_many(KEY, case.model, datasets, chains=1).posterior
    for place, seed in enumerate(seeds):
        assert case.agrees(seed, {name: x.values[0, :, place] for name, x in posterior.items()})


@pytest.mark.lengthy
def test_each_mode_gets_its_mass_beside_an_integer():
    case = problem("absorption")
    model = jaxrs.Model(
        case.params | {"k": jaxrs.integer(0, 2)},
        lambda p: case.log_prior({x: p[x] for x in case.params}) - p["k"],
        lambda p, data: case.log_likelihood({x: p[x] for x in case.params}, data),
        case.model.data,
    )
    for seed in range(2):
        draws = jaxrs.draw(jax.random.key(seed), model, 4000)
        assert case.agrees(0, {x: draws[x] for x in case.params})


@pytest.mark.lengthy
def test_the_bound_under_a_users_proposal_covers_a_mode_that_it_misses():
    def near(value, support):
        if support == jaxrs.real():
            return dist.Cauchy(value, 0.1)
        return dist.TransformedDistribution(dist.Cauchy(np.log(value), 0.02), ExpTransform())

    case = problem("unplaced_line")
    heavier, lighter = case.simulation(0)[0]
    parts = {k: near(lighter[k], support) for k, support in case.params.items()}
    proposal = jaxrs.Proposal.from_distributions(parts)
    for seed in range(3):
        envelope = jaxrs.fit_envelope(jax.random.key(seed), case.model, proposal=proposal)
        assert envelope.log_ratio(heavier) < envelope.log_bound


def test_a_lost_mode_would_be_noticed():
    readings = problem("two_readings").simulation(1)[1]["y"]
    rng = np.random.default_rng(0)
    assert problem("two_readings").agrees(1, {"m": rng.choice(readings, 200)})
    assert not problem("two_readings").agrees(1, {"m": np.full(200, readings[0])})


@pytest.mark.lengthy
def test_without_the_waves_a_mode_is_lost(monkeypatch):
    monkeypatch.setattr(multistart, "_run_waves", lambda *_: None)
    assert len(modes_of(problem("absorption").model).modes) == 1


@pytest.mark.lengthy
def test_effort_multiplies_the_ascents_and_a_dear_density_gets_a_whole_wave():
    cheap, dear = (classic.normal_mean(np.linspace(0, 1, rows)) for rows in (10, 100_000))
    usual, harder, costly = (
        modes_of(model, effort=effort).search_summary.mode_ascents
        for model, effort in ((cheap, 1), (cheap, 4), (dear, 1))
    )
    assert harder > 2 * usual and costly >= 16 + 8


@pytest.mark.lengthy
def test_lines_find_the_priors_mass_and_the_datas_range():
    y = np.linspace(1e6 + 40, 1e6 + 45, 5000)
    model = jaxrs.Model(
        {"m": jaxrs.real()},
        lambda p: norm.logpdf(p["m"], 1e6, 30),
        lambda p, y: norm.logpdf(y, p["m"]),
        y,
    )
    target = OnHost(build_posterior_target(model._density()))
    with np.errstate(all="ignore"):
        mode = refine_modes(target, y[:1, None], np.ones((1, 1, 1)))
        lines = scan_lines(target, mode, 512, np.random.default_rng(0))
    assert_follows(
        mode.centres[0] + lines.by_prior.ravel(), functools.partial(norm.cdf, loc=1e6, scale=30)
    )
    assert np.quantile(mode.centres[0] + lines.by_data, [0.1, 0.9]) == pytest.approx(
        [1e6 + 40.5, 1e6 + 44.5], abs=0.2
    )


@pytest.mark.lengthy
def test_a_line_is_found_from_the_plateau_on_which_it_misses_the_data():
    case = problem("unplaced_line")
    target = OnHost(build_posterior_target(case.model._density()))
    start = np.append(5000, np.log([100, 2, 16]))[None]
    with np.errstate(all="ignore"):
        plateau = refine_modes(target, start, np.eye(4)[None])
        lines = scan_lines(target, plateau, 64, np.random.default_rng(0))
    assert np.count_nonzero(np.abs(plateau.centres[0, 0] + lines.by_data[0, 0] - 6550) < 50) > 20
    assert find_crests(target, lines, plateau, 4).scores.max() > plateau.log_densities[0] + 10


def test_images_move_a_components_parameters_together():
    params = {"loadings": jaxrs.real((3, 2)), "mean": jaxrs.real(2), "sd": jaxrs.positive(2)}
    layout = jaxrs.Model(params, lambda p: sum(-(x**2).sum() for x in p.values()))._layout
    point = np.arange(1.0, 11)
    images = list_images(point[None], layout, 512, np.random.default_rng(0))[0].tolist()
    assert [2, 1, 4, 3, 6, 5, 8, 7, 10, 9] in images
    assert [-1, 2, -3, 4, -5, 6, 7, 8, 9, 10] in images
    assert [7, 2, 3, 4, 5, 6, 1, 8, 9, 10] in images


def test_components_written_as_scalars_change_places_together():
    params = dict.fromkeys(["mu1", "mu2"], jaxrs.real()) | {"w": jaxrs.interval(0, 1)}
    params |= dict.fromkeys(["sd1", "sd2"], jaxrs.positive())
    layout = jaxrs.Model(params, lambda p: 0.0)._layout
    (images,) = list_images(np.arange(1.0, 6)[None], layout, 64, np.random.default_rng(0))
    assert [2, 1, -3, 5, 4] in images.tolist()


@np.errstate(all="ignore")
def test_an_unfinished_ascent_beside_another_mode_finds_it():
    model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -((p["x"] ** 2 - 25) ** 2) + p["x"] / 10)
    target = OnHost(build_posterior_target(model._density()))
    first = refine_modes(target, np.array([[5.0]]), np.eye(1)[None])
    table, points = ModeTable(Laplace(*(x[:, None] for x in first)), 4), np.array([[[-4.9]]])
    ends = LocalMaxima(points, target.values(points), np.array([[False]]))
    table.add_maxima(target, np.array([0]), ends)
    np.testing.assert_allclose(table.ranked().centres.ravel(), [5, -5], atol=0.01)


@pytest.mark.slow
def test_no_mode_is_lost_on_many_rows():
    modes = modes_of(multimodal.two_normals(100_000).model).modes
    assert sum(mode.log_density > modes[0].log_density - 10 for mode in modes) == 2


@np.errstate(all="ignore")
@pytest.mark.parametrize(("in_the_gaps", "is_rippled"), [(np.nan, False), (-np.inf, True)])
def test_undefined_points_far_out_are_not_ripples(in_the_gaps, is_rippled):
    def log_prior(p):
        is_in_a_gap = (abs(p["x"]) > 100) & (jax.numpy.sin(5 * jax.numpy.log(abs(p["x"]))) > 0)
        return jax.numpy.where(is_in_a_gap, in_the_gaps, -(p["x"] ** 2) / 2)

    target = OnHost(build_posterior_target(jaxrs.Model({"x": jaxrs.real()}, log_prior)._density()))
    mode = refine_modes(target, np.array([[0.3]]), np.eye(1)[None])
    assert scan_lines(target, mode, 256, np.random.default_rng(0)).is_rippled.item() == is_rippled
