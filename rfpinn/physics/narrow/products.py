"""This module picks the products in a formula that can hide a spot where two strips cross.

In exp(-(x/w)²) exp(-(y/w)²), each factor is narrow along one coordinate. Searched by itself, the first gives a strip
along y, which is probed at a fixed y. The second factor vanishes there, so the probes show nothing. Such a product
must be searched as a whole, just as exp(-(x² + y²)/w²) is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from operator import mul

import numpy as np

from rfpinn.formula.expression import ONE, Expr, topological_order
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.operations import PREDICATE_OPS
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.physics.narrow.subformulas import can_be_bounded, find_sharp_subformulas
from rfpinn.problem.places import Clause

_SAMPLE_POINTS = 32
"""A factor's typical size is its median at this many random points."""
_LOCALISED_RATIO = 1e-3
"""A factor is *localised* if its typical size is below this fraction of its bound. Probes see enough of any other."""


def find_localised_products(region: Region, place: Sequence[Clause], formulas: Sequence[Expr]) -> list[Expr]:
    """Return the products of localised factors that depend on different coordinates, without their other factors."""

    @cache
    def is_localised(factor: Expr) -> bool:
        return _is_localised(region, place, factor)

    products = []
    for factors in _data_factors_of_products(formulas):
        if _differ_in_coordinates(factors):
            localised = [factor for factor in factors if is_localised(factor)]
            if _differ_in_coordinates(localised):
                products.append(reduce(mul, localised))
    return list(dict.fromkeys(products))


def _differ_in_coordinates(factors: Sequence[Expr]) -> bool:
    return len({factor.axes for factor in factors}) > 1


def _data_factors_of_products(formulas: Sequence[Expr]) -> list[tuple[Expr, ...]]:
    """Return, for each whole chain of products and quotients, its factors that depend on the coordinates alone."""
    chains: dict[Expr, tuple[Expr, ...]] = {}
    whole_chains = set(formulas)

    def factors_of(formula: Expr) -> tuple[Expr, ...]:
        return chains.get(formula, (formula,) if formula.axes and not formula.has_state else ())

    for formula in topological_order(formulas):
        if formula.op == "mul":
            chains[formula] = factors_of(formula.args[0]) + factors_of(formula.args[1])
        elif formula.op == "div":
            reciprocals = tuple(ONE / factor for factor in factors_of(formula.args[1]))
            chains[formula] = factors_of(formula.args[0]) + reciprocals
        else:
            whole_chains.update(formula.args)
            continue
        chains[formula] = tuple(dict.fromkeys(chains[formula]))
    return [factors for formula, factors in chains.items() if formula in whole_chains]


def _is_localised(region: Region, place: Sequence[Clause], factor: Expr) -> bool:
    """Return whether a bounded factor is negligible on most of some part of the place."""
    # Comparisons do not count, because a mesh ends where they switch, and is probed on both sides.
    is_sharp = any(part.op not in PREDICATE_OPS for part in find_sharp_subformulas([factor]))
    if not (is_sharp and can_be_bounded(factor)):
        return False
    bound = np.abs(FormulaBounds(factor).enclose(region.lo[None], region.hi[None])).max()
    if not np.isfinite(bound):
        return False
    for clause in place:
        points = clause.sample(region, _SAMPLE_POINTS, "uniform", np.random.default_rng(0)).points
        if len(points) and np.median(np.abs(evaluate(factor, points))) < _LOCALISED_RATIO * bound:
            return True
    return False
