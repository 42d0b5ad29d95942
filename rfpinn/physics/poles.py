"""This module tells whether a solution passes through a pole of a function of the fields.

The Michaelis-Menten rate u / (K + u) has a pole at u = -K, and beyond it is nearly 1 again. A Newton step can leap
over that pole, to a function that consumes what is not there. It meets the equation everywhere but in a thin sliver,
and so two discretisations agree on it. Yet no solution can pass through the pole.

A *saturating* quotient, such as that rate, vanishes at some value of its field. Its divisor can be *floored*: kept
above half of what it is at that value. The floored equations have no pole, and agree with the true ones wherever that
floor is not reached.

The argument of a root is floored likewise, at zero. The rate √u is undefined wherever a polynomial undershoots the
zero of a dead core, whereas √max(u, 0) is not.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import partials
from rfpinn.formula.expression import ONE, ZERO, Expr, apply, const, find_nodes, substitute, topological_order
from rfpinn.formula.factors import factorise, multiply, product
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.operator import Operator
from rfpinn.physics.rows import formula_values
from rfpinn.problem.problem import Problem

_SUM_OPS = ("add", "sub", "neg")
_FLOOR = 0.5
"""A floored divisor keeps this fraction of the value that it has where its numerator is zero."""
_NEWTON_STEPS = 6
"""This many Newton steps move a field's value from near a zero of the divisor onto it."""
_NEAREST_POINTS = 4
"""The numerator is examined at this many points on each side of the pole."""
_NEAR_FRACTION = 0.2
"""A divisor that comes no closer to zero than this fraction of its spread may have changed its sign by a jump."""
_ROUNDING_FRACTION = 1e-10
"""A numerator that is below this fraction of its largest value vanishes with the divisor, as in sin(u) / u."""


@dataclass(frozen=True)
class _Quotient:
    """A _Quotient is a term of an equation whose divisor depends on a field's value."""

    numerator: Expr
    divisor: Expr
    field: Expr

    @cached_property
    def divisor_at_zero(self) -> Expr:
        """Return the divisor where the numerator vanishes. It is `ZERO` if no such value of the field is evident."""
        zero = ZERO
        intercept = substitute(self.numerator, {self.field: ZERO})
        if intercept is not ZERO:
            slope = partials(self.numerator).get(self.field, ZERO)
            if slope is ZERO or slope.op != "const":
                return ZERO
            zero = -intercept / slope
        return substitute(self.divisor, {self.field: zero})

    def numerator_at_pole(self) -> Expr:
        """Return the numerator, with the field moved to the nearby zero of the divisor."""
        newton_step = self.field - self.divisor / partials(self.divisor).get(self.field, ZERO)
        numerator = self.numerator
        for _ in range(_NEWTON_STEPS):
            numerator = substitute(numerator, {self.field: newton_step})
        return numerator


class Poles:
    """Poles holds those terms of a problem's equations that are infinite at some value of a field.

    The methods take `points` of shape (points, coordinates), which spread evenly over the region.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._quotients = list(_quotients(problem.equations))
        self._saturating = [quotient for quotient in self._quotients if quotient.divisor_at_zero is not ZERO]
        self._roots = [
            part for part in topological_order(problem.equations, _is_unconditional) if _is_root(part)
        ]

    @property
    def can_be_floored(self) -> bool:
        return bool(self._saturating or self._roots)

    def crossing(self, function: DiscreteFunction, points: Array, tol: float = 0.0) -> Array | None:
        """Return a point near which the function passes through a pole, or None.

        An excursion is ignored if its root mean square is below `tol` times the divisor's spread.
        """
        for quotient in self._quotients:
            [divisor] = self._values([quotient.divisor], function, points)
            if not min(_excess(divisor), _excess(-divisor)) > tol:
                continue
            formulas = [quotient.numerator, quotient.numerator_at_pole()]
            numerator, residues = self._values(formulas, function, points)
            has_pole = np.abs(residues) > _ROUNDING_FRACTION * np.abs(numerator).max()
            is_near = np.abs(divisor) < _NEAR_FRACTION * divisor.std()
            order = np.argsort(np.abs(divisor))
            order = order[(has_pole & is_near)[order]]
            sides = [order[sign * divisor[order] > 0][:_NEAREST_POINTS] for sign in (1, -1)]
            # A numerator that changes its sign at the pole may cancel it, as at the sonic point of a wind.
            if all(map(len, sides)) and np.ptp(np.sign(residues[np.concatenate(sides)])) == 0:
                return points[order[0]]
        return None

    def floored_problem(self) -> Problem:
        """Return the problem with floors under its roots' arguments and its saturating quotients' divisors."""
        floors = {
            root: apply(root.op, apply("max", root.args[0], ZERO), *root.args[1:]) for root in self._roots
        }
        for quotient in self._saturating:
            at_zero = quotient.divisor_at_zero
            floors[quotient.divisor] = at_zero * apply("max", quotient.divisor / at_zero, const(_FLOOR))
        floored = Problem.__new__(Problem)
        vars(floored).update(vars(self._problem))
        vars(floored).pop("residuals", None)
        vars(floored)["equations"] = tuple(substitute(formula, floors) for formula in self._problem.equations)
        return floored

    def below_floor(self, function: DiscreteFunction, points: Array, tol: float) -> Array | None:
        """Return the point at which a formula is farthest below its floor, or None if `tol` covers the excursion."""
        heights = [quotient.divisor / quotient.divisor_at_zero - _FLOOR for quotient in self._saturating]
        for formula in [*heights, *(root.args[0] for root in self._roots)]:
            [height] = self._values([formula], function, points)
            if _excess(-height) > tol:
                return points[height.argmin()]
        return None

    def _values(self, formulas: Sequence[Expr], function: DiscreteFunction, points: Array) -> Array:
        return formula_values(Operator(["pole"] * len(formulas), formulas, 0), function, points)


def _excess(values: Array) -> float:
    """Return the root mean square of the positive part of the values, relative to their spread."""
    return float(np.sqrt(np.mean(np.maximum(values, 0) ** 2)) / (values.std() or 1))


def _quotients(formulas: Sequence[Expr]) -> Iterator[_Quotient]:
    """Yield the quotients among the terms of the formulas, if they hold the fields' values and no derivatives.

    A quotient under a function such as `exp`, or under a switch that the fields set, is left out. Its pole may be
    removed there.
    """
    for term in topological_order(formulas, lambda part: part.op in _SUM_OPS):
        if term.op in _SUM_OPS or not term.has_field:
            continue
        factors = factorise(term)
        numerator = product({base: power for base, power in factors.items() if power > 0})
        divisors = [base for base, power in factors.items() if power < 0 and base.has_field]
        for divisor in divisors:
            if _holds_values_only(numerator) and _holds_values_only(divisor):
                symbols = [symbol for symbol in partials(divisor) if symbol.op == "field"]
                yield from (_Quotient(*_cleared(numerator, divisor), symbol) for symbol in symbols[:1])
        for base, power in factors.items():
            if power > 0 and base.op in _SUM_OPS:
                yield from _quotients([base])
            elif power > 0 and base.op == "where" and not base.args[0].has_field:
                yield from _quotients_of_materials(*base.args)


def _cleared(numerator: Expr, divisor: Expr) -> tuple[Expr, Expr]:
    """Return a quotient without the fractions in its divisor, so that 1 / (1 + K/u) becomes u / (u + K)."""
    if divisor.op not in ("add", "sub"):
        return numerator, divisor
    left, right = map(factorise, divisor.args)
    common = {base: -power for base, power in (left | right).items() if power < 0 and base.has_field}
    if not common:
        return numerator, divisor
    terms = [product(multiply(factors, common)) for factors in (left, right)]
    return numerator * product(common), apply(divisor.op, *terms)


def _quotients_of_materials(predicate: Expr, if_true: Expr, if_false: Expr) -> Iterator[_Quotient]:
    """Yield the quotients of both branches of a `where`, each with a numerator that is zero in the other branch."""
    for branch, weights in ((if_true, (ONE, ZERO)), (if_false, (ZERO, ONE))):
        indicator = apply("where", predicate, *weights)
        for quotient in _quotients([branch]):
            yield replace(quotient, numerator=indicator * quotient.numerator)


def _is_unconditional(formula: Expr) -> bool:
    """Return whether the arguments of a formula stand outside any flux, and are used whatever the fields' values are."""
    return formula.op != "flux" and not (formula.op == "where" and formula.args[0].has_field)


def _is_root(formula: Expr) -> bool:
    """Return whether a formula is a power that may be positive and fractional, of a base that is affine in the fields."""
    if formula.op not in ("sqrt", "pow"):
        return False
    base = formula.args[0]
    if not (base.has_field and _holds_values_only(base)):
        return False
    if any(partial.has_field for partial in partials(base).values()):
        return False
    exponent = formula.args[1] if formula.op == "pow" else const(0.5)
    return exponent.op != "const" or (exponent.value > 0 and not exponent.value.is_integer())


def _holds_values_only(formula: Expr) -> bool:
    has_derivative = any(symbol.value[1] for symbol in find_nodes([formula], "field"))
    return not has_derivative and not find_nodes([formula], "flux")
