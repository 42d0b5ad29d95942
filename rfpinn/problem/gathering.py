"""This module gathers the terms of an equation that hold a delta on an interface under one derivative.

An equation such as (k u_x)_x = p_x holds across a jump of k in the sense of distributions. Each side then holds a
delta, and the deltas balance if the flux k u_x - p is continuous. The solvers need that flux as a single `flux`
node, so the product rule is applied in reverse:

    Σ_k c_k ∂_a G_k = ∂_a (Σ_k c_k G_k) - Σ_k (∂_a c_k) G_k.

This needs coefficients c_k that are continuous along the axis a, since a jump times a delta has no meaning.
A factor that jumps is harmless only if it multiplies all of the deltas, because the equation can be divided by it.
For example, the equation of a perfectly matched layer is multiplied by s_x s_y:

    ∂_x (u_x / s_x) / s_x + ∂_y (u_y / s_y) / s_y    becomes    ∂_x (u_x s_y / s_x) + ∂_y (u_y s_x / s_y).

An equation that cannot be gathered is left as it is, and `interfaces.py` refuses it if it has no meaning.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rfpinn.formula.calculus import expand_fluxes, jump_predicates, partials, smooth_derivative
from rfpinn.formula.complex_parts import modulus
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.formula.equality import Equality, real_residuals
from rfpinn.formula.expression import (
    ZERO,
    Expr,
    balanced_reduce,
    field,
    find_nodes,
    substitute,
    topological_order,
)
from rfpinn.formula.factors import Factors, factorise, multiply, product
from rfpinn.formula.program import evaluate
from rfpinn.problem.flux_chains import lowered
from rfpinn.problem.places import Clause
from rfpinn.problem.variables import Variables

_SAMPLES = 1024
"""A factor is checked for zeros at this many points. A solve reports any zero that they miss as a division by zero."""


class _Term(NamedTuple):
    """A _Term is the addend c ∂_a G of an equation."""

    variable: Expr
    """This `flux` or `field` node stands for ∂_a G in the equation."""
    axis: int
    flux: Expr
    """This is the formula G."""
    coefficient: Expr

    @property
    def is_of_first_order(self) -> bool:
        """Such a term holds a delta only if the field itself jumps, as a pressure does."""
        return self.flux.op == "field" and not self.flux.value[1]


def gathered_residuals(equality: Equality, variables: Variables) -> list[Expr]:
    """Return the real residuals of an equation, with one flux along each axis if its jumps call for that."""
    if not any(difference.has_jump for difference in equality.differences):
        return equality.residuals
    return real_residuals(
        _Gathering(difference, variables).result(may_scale=True) for difference in equality.differences
    )


class _Gathering:
    """A _Gathering rewrites one formula, which may be complex."""

    def __init__(self, formula: Expr, variables: Variables) -> None:
        self._formula = formula
        self._variables = variables
        self._system = variables.scope.coordinate_system
        self._singular_nodes = [part for part in _parts_outside_fluxes(formula) if self._is_flux(part)]
        """These derivatives are taken across a jump."""
        self._jump_axes = {node.value for node in self._singular_nodes}

    @cached_property
    def _keys(self) -> list[DerivativeKey]:
        """The formula holds these derivatives of fields once it is differentiated out."""
        return [symbol.value for symbol in find_nodes([expand_fluxes(self._formula)], "field")]

    def result(self, may_scale: bool) -> Expr:
        """Return the gathered formula, or the formula itself if there is no need or no way to gather it.

        With `may_scale`, the result may be the formula times an integrating factor.
        """
        if not self._singular_nodes:
            return self._formula
        # The derivatives that the user wrote are preferred to their expansions, which can be nonlinear.
        as_written = _substitute_outside_fluxes(self._formula, self._system.flux_forms)
        for form in dict.fromkeys([as_written, self._formula]):
            terms = self._terms(form)
            leading = [term for term in terms if not term.is_of_first_order]
            factor = self._integrating_factor(leading) if may_scale else {}
            gatherable = [term for term in terms if self._can_gather(term, factor, form)]
            if not set(leading) <= set(gatherable):
                continue
            if self._is_gathered(gatherable):
                break
            return self._rewrite(form, gatherable, factor)
        return self._formula

    def _is_flux(self, part: Expr) -> bool:
        """Return whether the part is a `flux` node. One of known data in time is left to become a kick, if time is stepped."""
        if part.op != "flux":
            return False
        is_data_in_time = not part.has_field and part.value >= self._system.dim
        return not (is_data_in_time and self._variables.reader.smoothness.is_stepped_in_time())

    def _terms(self, form: Expr) -> list[_Term]:
        """Return the terms that can hold a delta: derivatives of formulas, and the highest ones of each field."""
        terms = []
        for variable, coefficient in partials(form).items():
            if find_nodes(
                [coefficient], "delta"
            ):  # The variable is a part of the strength of a point source.
                continue
            if self._is_flux(variable):
                terms.append(_Term(variable, variable.value, variable.args[0], coefficient))
            elif variable.op == "field":
                axis = self._leading_axis(variable, coefficient)
                if axis is not None:
                    index, axes = variable.value
                    flux = field(index, lowered(axes, axis))
                    terms.append(_Term(variable, axis, flux, coefficient))
        return terms

    def _leading_axis(self, symbol: Expr, coefficient: Expr) -> int | None:
        """Return the axis of the flux that a derivative of a field belongs to, or None if it is of lower order.

        A mixed derivative such as u_xy is read along an axis across which its coefficient does not jump.
        """
        index, axes = symbol.value
        candidates = [axis for axis in axes if axis < self._system.dim or axis in self._jump_axes]
        if not candidates:
            return None
        axis = max(candidates, key=lambda axis: (axes.count(axis), not self._can_jump(coefficient, axis)))
        is_mixed = len(set(candidates)) > 1
        has_higher = any(component == index and len(other) > len(axes) for component, other in self._keys)
        is_highest_along_axis = axes.count(axis) == self._order(index, axis)
        return axis if is_highest_along_axis or (is_mixed and not has_higher) else None

    def _integrating_factor(self, terms: Sequence[_Term]) -> Factors:
        """Return the reciprocal of the known factors that jump along the axis of their term."""
        return {
            base: -power
            for term in terms
            for base, power in factorise(term.coefficient).items()
            if not base.has_field and self._can_jump(base, term.axis) and not self._switches_off(base)
        }

    def _switches_off(self, factor: Expr) -> bool:
        """Return whether a factor is zero in a part of the region, so that the equation cannot be divided by it."""
        if factor.has_state:
            return False
        samples = Clause().sample(self._variables.region, _SAMPLES, "sobol", np.random.default_rng(0))
        return bool((evaluate(expand_fluxes(modulus(factor)), samples.points) == 0).any())

    def _can_gather(self, term: _Term, factor: Factors, form: Expr) -> bool:
        """Return whether the formula is linear in the term, with a coefficient that the factor makes continuous."""
        parts = _parts_outside_fluxes(term.coefficient, *jump_predicates(form))
        if term.variable in parts or any(part.op == "flux" for part in parts):
            return False
        coefficient = _scaled_coefficient(term, factor)
        if self._can_jump(coefficient, term.axis):
            return False
        symbols = find_nodes([coefficient], "field")
        if term.axis in self._jump_axes:
            return all(self._is_continuous(symbol, term.axis) for symbol in symbols)
        return not any(symbol.value[1] for symbol in symbols)

    def _is_gathered(self, terms: Sequence[_Term]) -> bool:
        """Return whether the solvers can read the fluxes from the formula as it stands, given its gatherable terms.

        That takes two things. No term that holds a delta stands outside the `flux` nodes, at any depth. And if a leading
        coefficient jumps, then all terms share that one real coefficient, and each axis has a single `flux` node.
        """
        gatherable = {term.variable for term in terms}
        for term in self._terms(self._formula):
            if term.variable in self._singular_nodes:
                is_in_place = self._gather_within(term.flux) is term.flux
            else:
                must_stay = term.is_of_first_order and term.variable not in gatherable
                is_in_place = must_stay or term.axis not in self._jump_axes or _stays_finite(term)
            if not is_in_place:
                return False
        if not any(term.coefficient.has_jump for term in terms if not term.is_of_first_order):
            return True
        coefficients = {term.coefficient for term in terms}
        has_one_real_coefficient = len(coefficients) == 1 and not coefficients.pop().is_complex
        return has_one_real_coefficient and len(self._singular_nodes) == len(self._jump_axes)

    def _rewrite(self, form: Expr, terms: Sequence[_Term], factor: Factors) -> Expr:
        """Return the formula times the factor, with the terms of each axis under one derivative."""
        rest = _substitute_outside_fluxes(form, {term.variable: ZERO for term in terms})
        addends = [product(factor) * rest]
        for axis in sorted({term.axis for term in terms}):
            fluxes = []
            for term in terms:
                if term.axis == axis:
                    coefficient = _scaled_coefficient(term, factor)
                    fluxes.append(coefficient * term.flux)
                    slope = smooth_derivative(expand_fluxes(coefficient), axis)
                    addends.append(-slope * expand_fluxes(term.flux))
            addends.append(self._system.partial(self._gather_within(balanced_reduce("add", fluxes)), axis))
        return balanced_reduce("add", addends)

    def _gather_within(self, flux: Expr) -> Expr:
        """Gather a flux that holds derivatives across the jump itself, as the shear force of a beam does."""
        return _Gathering(flux, self._variables).result(may_scale=False)

    def _order(self, index: int, axis: int) -> int:
        """Return the highest order of a component's derivatives along the axis."""
        return max((axes.count(axis) for component, axes in self._keys if component == index), default=0)

    def _is_continuous(self, symbol: Expr, axis: int) -> bool:
        """Return whether the formula itself shows that a `field` node is continuous across a jump along the axis."""
        index, axes = symbol.value
        if axis in self._variables.components[index].constant_axes:
            return True
        return not axes and self._order(index, axis) >= 2

    def _can_jump(self, formula: Expr, axis: int) -> bool:
        """Return whether the data in a formula can jump along the axis."""
        return formula.has_jump and self._variables.reader.smoothness.may_jump(formula, axis)


def _scaled_coefficient(term: _Term, factor: Factors) -> Expr:
    """Return the term's coefficient times the integrating factor, with the common factors cancelled."""
    return product(multiply(factorise(term.coefficient), factor)) if factor else term.coefficient


def _stays_finite(term: _Term) -> bool:
    """Return whether the term is a mixed derivative such as u_xy, which holds no delta on a plane normal to an axis."""
    axes = term.variable.value[1] if term.variable.op == "field" else ()
    return len(axes) > 1 and axes.count(term.axis) == 1


def _parts_outside_fluxes(*formulas: Expr) -> list[Expr]:
    """Return the nodes of the formulas, down to and including the outermost `flux` nodes."""
    return topological_order(formulas, lambda part: part.op != "flux")


def _substitute_outside_fluxes(formula: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Replace subexpressions, but none within a `flux` node. Mapping a node to itself keeps the search out of it."""
    kept = {part: part for part in _parts_outside_fluxes(formula) if part.op == "flux"}
    return substitute(formula, {**kept, **replacements})
