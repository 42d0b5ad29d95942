"""The least-squares problem of a structured function: its residual, its normal equations and its residual scales."""

import numpy as np
import pytest

import rfpinn
from rfpinn.methods.lowrank.collocation_system import CollocationSystem
from rfpinn.methods.lowrank.initial_functions import function_with_given_sizes
from rfpinn.methods.lowrank.sampling import RoundSampler
from rfpinn.models.structured.terms import TermSum
from rfpinn.physics.rows import residual_of
from tests.methods.lowrank.shared import context_of, encode, plain_system, polynomial, request_with


@pytest.fixture(scope="module")
def coupled(make):
    equations = ["-div((1 + u^2)*grad(u)) + v*u_y = x", "lap(v) = exp(u)"]
    return context_of(
        make(equations, ["dn(u) + u^3 = v on rest", "v = y on rest", "periodic in x"], fields="u v")
    )


def random_function(context, model):
    function = function_with_given_sizes(context, model)
    return function.with_parameters(0.3 * np.random.default_rng(0).standard_normal(function.size))


def residual_vector(system, function):
    blocks = zip(system.rows, system.residual_scales, strict=True)
    return np.concatenate(
        [
            (np.sqrt(rows.nodes.weights) * residual_of(rows, function) / s[:, None]).ravel()
            for rows, s in blocks
        ]
    )


def jacobian_by_differences(system, function):
    def residual(step):
        return residual_vector(system, function.with_parameters(function.parameters + step))

    return np.column_stack(
        [(residual(step) - residual(-step)) / 2e-6 for step in 1e-6 * np.eye(function.size)]
    )


def test_the_residual_norms_are_root_mean_squares_by_kind(make):
    context = context_of(make("lap(u) = x1", "u = 3 on boundary", on="x", dim=3))
    zero = polynomial(context)
    system = plain_system(context, zero, count=1024)
    assert system.norms_by_kind(zero) == pytest.approx([3, 3**-0.5], rel=1e-3)
    assert system.residual_norm(zero) == pytest.approx((9 + 1 / 3) ** 0.5, rel=1e-3)
    assert system.residual_norm(zero.with_parameters(np.array([np.nan]))) == np.inf


@pytest.mark.parametrize("model", [rfpinn.Products(1, 2), rfpinn.SparsePolynomials(2, 2)], ids=str)
def test_the_normal_equations_match_differences(coupled, model):
    function = random_function(coupled, model)
    rows = plain_system(coupled, function, count=40).rows
    scales = [2.0 + index + np.arange(len(block.operator.names)) for index, block in enumerate(rows)]
    system = CollocationSystem(rows, scales, function, lambda: None)
    jacobian, residual = jacobian_by_differences(system, function), residual_vector(system, function)

    equations = system.normal_equations(function)
    norms = equations.column_norms
    assert equations.gram * np.outer(norms, norms) == pytest.approx(jacobian.T @ jacobian, rel=1e-5, abs=1e-6)
    assert equations.gradient * norms == pytest.approx(jacobian.T @ residual, rel=1e-5, abs=1e-6)
    assert equations.squared_residual == pytest.approx(residual @ residual)


def test_a_terms_score_is_what_a_fit_of_it_alone_removes(make):
    context = context_of(make("u - lap(u) = exp(x*y)", ["periodic in x", "u = y on rest"]))
    terms = [{}, {0: 1}, {1: 2}, {0: 2, 1: 3}]
    zero = polynomial(context, terms)
    system = plain_system(context, zero, count=60)
    residual = residual_vector(system, zero)
    columns = jacobian_by_differences(system, zero).T
    left = np.array([np.linalg.lstsq(column[:, None], residual)[1][0] for column in columns])
    scores = system.linearise(polynomial(context)).term_scores(0, TermSum(encode(terms), np.zeros(4)))
    assert scores == pytest.approx(residual @ residual - left, rel=1e-5, abs=1e-10)


def test_a_residual_scale_is_the_response_to_the_slowest_wave(make):
    # On [0, 2] a coordinate has the variance 1/3, so the wave has the squared frequency 3 * 0.75² along each axis.
    context = context_of(make("7*lap(u) = 1", "2*u = 0 on boundary", on={"x": [0, 2]}, dim=4))
    rng = np.random.default_rng(0)
    sampler = RoundSampler.for_function(context, request_with(), polynomial(context), np.array([5.0]), rng)
    equation_scale, condition_scale = sampler.fitting_system(10, 1.0, rng).residual_scales
    assert equation_scale == pytest.approx(5 * 7 * 4 * 3 * 0.75**2, rel=1e-2)
    assert condition_scale == pytest.approx(5 * 2)


def test_the_users_numbers_of_points_hold_for_fitting_but_not_for_validation(make):
    context = context_of(make("lap(u) = 1", "u = 0 on boundary"))
    request = request_with(points=rfpinn.Points(interior=77))
    rng = np.random.default_rng(0)
    sampler = RoundSampler.for_function(context, request, polynomial(context), np.ones(1), rng)
    system = sampler.fitting_system(200, 2.0, rng)
    assert len(system.interior) == 77
    assert len(sampler.validation_system(system, 200, 2.0, rng).interior) == pytest.approx(1400, rel=0.1)
