"""Small collocation systems and structured functions, for the tests of the low-rank method."""

from dataclasses import replace

import numpy as np

import rfpinn
from rfpinn.methods.lowrank.collocation_system import CollocationSystem
from rfpinn.methods.lowrank.initial_functions import constant_function
from rfpinn.methods.lowrank.options import LowRankOptions, SamplingOptions
from rfpinn.methods.lowrank.request import LowRankRequest
from rfpinn.models.structured.terms import CODE_BASE, MAX_TERM_AXES, TermSum, canonical_terms
from tests.methods.shared import selected

SMALL = LowRankOptions(sampling=SamplingOptions(min_points=300, pool_factor=2))
"""These options draw few points, which keeps the tests quick."""


def context_of(problem, tol=1e-5):
    return selected(problem, "lowrank", tol).context


def request_with(options=SMALL, model=None, points=None):
    return LowRankRequest(model=model, points=points or rfpinn.Points(), data_densities=[], options=options)


def encode(terms):
    """Turn dictionaries from axes to degrees into rows of codes."""
    codes = np.zeros((len(terms), MAX_TERM_AXES), dtype=int)
    for row, term in zip(codes, terms, strict=True):
        row[: len(term)] = [CODE_BASE * axis + degree for axis, degree in term.items()]
    return canonical_terms(codes)


def term_set(codes):
    return set(map(tuple, codes.tolist()))


def polynomial(context, terms=({},), coefficients=None):
    """Return one field with these terms in orthonormal Legendre polynomials, and with no offset."""
    parameters = np.zeros(len(terms)) if coefficients is None else np.array(coefficients, dtype=float)
    constant = constant_function(context.physics, context.scales)
    return replace(constant, parts=((0, TermSum(encode(terms), parameters)),), offsets=np.zeros(1))


def plain_system(context, function, count=300, seed=0):
    """Return a system at Sobol points whose residuals are not scaled."""
    rows = context.sampler.rows(rfpinn.Points(count, count, count, "sobol"), np.random.default_rng(seed))
    scales = [np.ones(len(block.operator.names)) for block in rows]
    return CollocationSystem(rows, scales, function, lambda: None)


def values_at(function, points):
    return function.derivatives(points, [(0, ())])[0, ()]
