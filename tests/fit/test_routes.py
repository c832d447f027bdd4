"""The route of every model in `models/`, from its structure alone."""

import pkgutil
import re
from pathlib import Path

import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrs
import models
from jaxrs.fit.routes import Outline, Route, choose_routes
from jaxrs.runtime.host import host_numerics
from models import multilevel, spellings, tall
from tests.checks import KEY, assert_follows
from tests.fit.catalogue import BUILDERS, CATALOGUE, build_model

TABLE = {
    "regression": """
        posteriordb.diamonds posteriordb.wells posteriordb.wells_small richer.censored_weibull
        richer.hurdle richer.log_scale richer.logistic_spline richer.poisson_spline richer.softmax
        richer.varying_intercepts richer.zero_inflated routes.logistic_regression
        routes.robust_regression split_category.mixed split_category.regression tall.linear
        tall.logistic tall.negative_binomial tall.ordinal tall.poisson tall.probit tall.student_t
    """,
    "linear mixed": """
        applied.seasons awkward_groups.alike_groups hard.funnel in_numpyro.schools in_pymc.schools
        mixed.districts mixed.lectures mixed.penicillin mixed.pigs mixed.pupils mixed.radon_slopes
        multilevel.nested_levels multilevel.normal_slopes posteriordb.eight_schools
        posteriordb.radon posteriordb.schools_centred rethinking.cafes routes.crossed_factors
        series.field series.gas series.nile series.noisy_ar2
    """,
    "forest": """
        applied.volatility out_of_reach.poisson_walk out_of_reach.volatility series.discoveries
        series.immunisation series.monthly series.poisson_walk series.polls series.returns
        series.returns_centred series.subjects series.three_levels spellings.walk
    """,
    "quadrature": """
        awkward_groups.binary_pairs awkward_groups.cauchy_effects awkward_groups.equal_outcomes
        awkward_groups.frailties awkward_groups.identity_link awkward_groups.inverse_link
        awkward_groups.laplace_effects awkward_groups.spread_in_threes
        awkward_groups.spread_in_uneven_groups awkward_groups.student_effects in_pymc.gaps
        mixed.aggression mixed.epilepsy mixed.fixed_factor mixed.herds mixed.imputed mixed.items
        mixed.kidney mixed.shares mixed.slopes_250 mixed.slopes_60 mixed.survey_100
        mixed.survey_1000 mixed.survey_5000 mixed.ticks mixed.uneven mixed.wine mixed.words
        multilevel.heavy_tailed_groups multilevel.noncentred_logistic multilevel.ordinal_raters
        multilevel.poisson_slopes multilevel.rates_under_a_beta multilevel.thousand_groups
        posteriordb.surgical rethinking.chimps rethinking.chimps_noncentred rethinking.frogs
        routes.few_groups routes.large_groups routes.many_groups simulated.binomial_hierarchy
        spellings.schools
    """,
    "straightened": """
        richer.short_spline
    """,
    "table": """
        classic.change_point routes.integers textbook.Poisson(4)_under_a_geometric
    """,
    "plain": """
        applied.catches applied.counts applied.dose_response applied.ratings
        classic.bioassay classic.cauchy_normal classic.gamma_poisson classic.spike hard.banana
        hard.clutter hard.unordered_mixture in_numpyro.bioassay in_numpyro.correlated
        in_pymc.correlated in_pymc.counts in_pymc.logistic in_pymc.mixture in_pymc.ratings
        in_pymc.regression in_pymc.survival in_pymc.truncated latent_classes.mixture_in_numpyro
        latent_classes.mixture_in_pymc latent_classes.occupancy_in_numpyro
        latent_classes.occupancy_in_pymc many.decay many.logistic many.negative_binomial
        multimodal.absorption multimodal.one_factor multimodal.three_normals multimodal.two_decays
        multimodal.two_lines multimodal.two_normals multimodal.two_readings multimodal.unplaced_line
        out_of_reach.chimps_slopes out_of_reach.horseshoe out_of_reach.network
        out_of_reach.two_processes posteriordb.ar5
        posteriordb.earnings posteriordb.garch posteriordb.gauss_mix posteriordb.gp_regr
        posteriordb.kidiq posteriordb.kidiq_small posteriordb.mesquite rerun.Bambi rerun.Model
        rerun.NumPyro rerun.PyMC rethinking.chimps_slopes rethinking.islands rethinking.tools
        rethinking.trolley routes.curved routes.one_mode routes.proved_by_boxes routes.two_modes
        rugged.eccentric_orbit rugged.faint_line rugged.nightly_100 rugged.nightly_1000
        rugged.nightly_3000 rugged.period_alone rugged.transit rugged.two_sinusoids
        rugged.unknown_noise rugged.weak_sinusoid scientific.lotka_volterra_by_diffrax
        scientific.lotka_volterra_by_odeint simulated.growth_curve simulated.logistic_regression
        simulated.signed_root simulated.student_t_regression
        textbook.10_normals_under_wider_ones textbook.Beta(5,5)_under_a_uniform
        textbook.Gamma(3.7,_2)_under_Gamma(3,_1) textbook.half-normal_under_Poisson_steps
        textbook.normal_above_-0.5_under_a_normal textbook.normal_above_10_under_an_exponential
        textbook.normal_above_2_under_an_exponential textbook.normal_under_a_Cauchy
        textbook.normal_under_a_Laplace textbook.sin²_under_Beta(2,2) textbook.sin²_under_a_uniform
        textbook.the_same,_at_the_best_rate textbook.the_same,_both_unnormalised
        textbook.two_humps_under_one_normal textbook.two_humps_under_two_normals
        for_chains.disease_map for_chains.disease_map_in_pymc for_chains.marketing_mix
        for_chains.pair for_chains.poll for_chains.poll_in_cells
    """,
}
ROUTES = {name: route for route, names in TABLE.items() for name in names.split()}
FIXTURES = {
    "mixed": "needs_mixed",
    "posteriordb": "needs_posteriordb",
    "rethinking": "needs_rethinking",
    "out_of_reach": "needs_rethinking",
    "series": "needs_series",
}


def test_no_model_is_left_out():
    modules = {f"models.{x.name}" for x in pkgutil.iter_modules(models.__path__)}
    assert modules == {x.__name__ for x in BUILDERS} and ROUTES.keys() == CATALOGUE.keys()


@pytest.mark.lengthy
@pytest.mark.versions
@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize("name", ROUTES)
def test_each_model_has_its_route(name, request):
    if fixture := FIXTURES.get(name.partition(".")[0]):
        request.getfixturevalue(fixture)
    assert jaxrs.explain(build_model(name)).route == ROUTES[name]


def list_routes(model, **options):
    with host_numerics():
        choices = choose_routes(Outline(model._density()), **options)
        return [route for route, obstacle in choices if not obstacle]


def test_the_plain_route_follows_whatever_fails():
    function, data = multilevel.binomial_groups(50)
    expected = [Route.QUADRATURE, Route.PLAIN]
    assert list_routes(jaxrs.from_numpyro(function, **data)) == expected


def test_draw_first_keeps_the_route_whose_shared_parameters_it_names():
    model = spellings.SCHOOLS["by hand, centred"](spellings.simulate_schools(150, 30))
    shared = [name for name, support in model.params.items() if support.size < 30]
    assert list_routes(model, draw_first=shared) == [Route.QUADRATURE, Route.PLAIN]
    assert (
        list_routes(model, draw_first=shared[:1])
        == list_routes(model, draw_first=())
        == [Route.PLAIN]
    )


def test_a_proof_is_sought_only_where_there_is_one():
    model = tall.by_hand("student_t", tall.simulate("student_t", 9000, 2))
    assert list_routes(model) == [Route.REGRESSION, Route.PLAIN]
    assert list_routes(model, certify=True) == [Route.PLAIN]


@pytest.mark.lengthy
def test_the_strategy_in_the_guide_for_contributors(monkeypatch):
    guide, namespace = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1], namespace)
    monkeypatch.setattr("jaxrs.fit.strategies.plain.propose", namespace["propose"])
    model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -2 * jnp.log1p(p["x"] ** 2 / 3))
    envelope = jaxrs.fit_envelope(KEY, model)
    assert isinstance(envelope._bound.latest.ratio.target.operands.bijector, namespace["Sinh"])
    assert_follows(jaxrs.draw(KEY, envelope, 4000)["x"], stats.t(3).cdf)
