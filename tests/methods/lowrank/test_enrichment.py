"""The greedy selection: which terms are candidates, which are chosen and dropped, and how a new product starts."""

from dataclasses import replace

import numpy as np
import pytest

from rfpinn.methods.lowrank.candidate_terms import neighbours
from rfpinn.methods.lowrank.collocation_system import CollocationSystem
from rfpinn.methods.lowrank.enrichment import enrich_polynomials
from rfpinn.methods.lowrank.initial_functions import needs_time_in_factors
from rfpinn.methods.lowrank.new_product import starts_with_new_product
from rfpinn.methods.lowrank.options import EnrichmentOptions
from rfpinn.models.structured.settings import SearchLimits
from rfpinn.numerics.levenberg_marquardt import COLD_START_DAMPING, WARM_START_DAMPING
from rfpinn.physics.operator import Physics
from tests.methods.lowrank.shared import context_of, encode, plain_system, polynomial, term_set, values_at

DEFAULTS = EnrichmentOptions()
UNLIMITED = SearchLimits()


@pytest.fixture(scope="module")
def context(make):
    return context_of(make("lap(u) = 1", "u = 0 on boundary", on="x", dim=8))


def enriched_toward(context, target, start=None, limits=UNLIMITED, options=DEFAULTS, search_widely=False):
    """Enrich and fit a function so that its values approach those of the target."""
    start = start or polynomial(context)
    rows = plain_system(context, start, count=1024).rows[0]
    rows = replace(
        rows, operator=context.physics.identity, targets=values_at(target, rows.nodes.points)[None]
    )
    system = CollocationSystem([rows], [np.ones(1)], start, lambda: None)
    function = enrich_polynomials(system, start, limits, options, search_widely, np.random.default_rng(0))
    return system.fit(function, WARM_START_DAMPING, 5).iterate


def terms_of(function):
    return term_set(function.parts[0][1].terms)


def test_the_neighbours_of_a_term():
    groups = neighbours(encode([{0: 3, 1: 1}]), 3, 1000, 2, False, np.random.default_rng(0))
    singles = [{}, *({axis: degree} for axis in range(3) for degree in (1, 2))]
    other_degrees = [{0: degree, 1: 1} for degree in (1, 2, 4, 5)] + [
        {0: 3, 1: degree} for degree in (0, 2, 3)
    ]
    pairs = [{0: 1, 1: 1}, {0: 1, 2: 1}, {1: 1, 2: 1}]
    longer = [{0: 3, 1: 1, 2: 1}, {0: 3, 1: 1, 2: 2}]
    assert term_set(np.vstack(groups)) == term_set(encode(singles + other_degrees + pairs + longer))


@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_polynomial_is_recovered_term_for_term(context, seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.permutation(8)[:4]
    terms = [{}, {a: rng.integers(1, 5)}, {b: 4}, {a: 1, c: 1}, {c: 1, d: 1}]
    target = polynomial(context, terms, rng.uniform(0.1, 1, 5))
    function = enriched_toward(context, target)
    assert terms_of(function) == terms_of(target)
    assert np.sort(function.parameters) == pytest.approx(np.sort(target.parameters))


def test_useless_terms_are_dropped_but_the_constant_stays(context):
    start = polynomial(context, [{}, {0: 1}, {5: 2}], [1, 1, 1])
    function = enriched_toward(context, polynomial(context, [{0: 1}], [2]), start)
    assert terms_of(function) == term_set(encode([{}, {0: 1}]))


def test_a_small_allowance_goes_to_the_largest_terms(context):
    target = polynomial(context, [{axis: 1} for axis in range(5)], [0.2, 8, 0.5, 3, 1])
    options = EnrichmentOptions(min_added=3, min_added_per_axis=0)
    function = enriched_toward(context, target, options=options)
    ranked = encode([{}, {1: 1}, {3: 1}, {4: 1}])
    assert term_set(ranked[:3]) <= terms_of(function) <= term_set(ranked)


def test_a_lone_triple_is_found_only_by_the_wide_search(context):
    target = polynomial(context, [{}, {1: 1, 4: 1, 6: 1}], [0, 1])
    assert not terms_of(enriched_toward(context, target)) >= terms_of(target)
    assert terms_of(enriched_toward(context, target, search_widely=True)) == terms_of(target)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        (SearchLimits(axes=0), [{}]),
        (SearchLimits(axes=1), [{}, {0: 1}, {1: 3}]),
        (SearchLimits(degree=2), [{}, {0: 1}, {2: 1, 3: 1}]),
    ],
)
def test_the_limits_exclude_terms(context, limits, expected):
    target = polynomial(context, [{0: 1}, {1: 3}, {2: 1, 3: 1}], [1, 1, 1])
    assert terms_of(enriched_toward(context, target, limits=limits)) == term_set(encode(expected))


def test_a_new_product_takes_its_factors_from_the_residual(make):
    # Every factor but the first is right from the start, so the first step already solves the problem.
    context = context_of(make("u = prod(1 + x - 1.5*x^2)", on="x", dim=10))
    zero = polynomial(context)
    system = plain_system(context, zero)
    (start,) = starts_with_new_product(context.physics, system, zero, max_degree=40)
    assert (start.rank, start.size) == (1, 1 + 10 * 3)
    assert system.residual_norm(start) == system.residual_norm(zero)
    assert system.fit(start, WARM_START_DAMPING, 1).residual_norm < 1e-3 * system.residual_norm(zero)


def test_the_factors_of_a_product_get_the_degrees_that_they_need(make):
    context = context_of(make("u = (1 + x^5)*(2 + y)"))
    zero = polynomial(context)
    system = plain_system(context, zero)
    (start,) = starts_with_new_product(context.physics, system, zero, max_degree=2)
    quadratic = system.fit(start, COLD_START_DAMPING, 20).iterate
    limits = SearchLimits(axes=0)
    function = enrich_polynomials(system, quadratic, limits, DEFAULTS, False, np.random.default_rng(0))
    assert (quadratic.degree, function.degree) == (2, 5)
    assert system.fit(function, WARM_START_DAMPING, 20).residual_norm < 1e-9


@pytest.mark.parametrize(
    ("equation", "conditions", "on", "expected"),
    [
        ("u_t = u_xx", ["u = 0 on boundary", "u = x on t = 0"], "xt", True),
        ("u_tt = u_xx", ["u = 0 on boundary", "u = x on t = 0", "u_t = 0 on t = 0"], "xt", False),
        ("lap(u) = 1", ["u = 0 on boundary"], "xy", False),
    ],
)
def test_time_enters_the_factors_only_for_a_first_derivative(make, equation, conditions, on, expected):
    assert needs_time_in_factors(Physics(make(equation, conditions, on=on))) == expected
