"""This module imposes the supports inside the domain, which lie on faces between elements.

The equation of a trace makes the flux continuous across its face. On a support the flux jumps by the reaction, so that
equation gives way to the condition itself: û = g. Each element then meets g by Nitsche's method, and the traces that
the support does not prescribe still join the two sides. Over the support of a beam, those keep the slope and the
bending moment continuous.

At a hinge the slope may jump, so neither element tests the jump of its slope. Each meets the condition u_xx = g as it
would at an end of the beam, by adding -κ (u_xx - g) ∂_n v, with κ = ∂F¹/∂u_xx for the flux F¹ of `face_terms`.
The trace of the slope then joins nothing, and its equation merely makes it a mean of the two slopes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.boundary_terms import term_on_part
from rfpinn.methods.elements.forms.linearised_terms import LinearisedTerm, TermLineariser
from rfpinn.methods.elements.forms.terms import LinearCombination, points_just_inside
from rfpinn.methods.elements.forms.weak_form import NormalDerivative, WeakForm
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis
from rfpinn.problem.supports import Support


def supports_at(form: WeakForm, points: Array, time: float) -> Array:
    """Return whether each support holds at each point of some faces; shape (supports, points)."""
    region = form.structure.region
    points = np.column_stack([points, np.full((len(points), region.dim - form.dim), time)])
    holds = [support.clause.matches(region, points) for support in form.structure.supports]
    return np.reshape(holds, (len(holds), len(points))).astype(bool)


class SupportTerms:
    """SupportTerms hold the conditions of the supports on the faces of one space, at one instant."""

    def __init__(self, form: WeakForm, faces: QuadratureBasis, time: float) -> None:
        self._form = form
        masks = supports_at(form, faces.nodes.points, time)
        self._parts = []
        for support, operator, mask in zip(
            form.structure.supports, form.support_operators, masks, strict=True
        ):
            if mask.any():
                # Each side of a hinge has its own stiffness, if that jumps there.
                points = points_just_inside(faces) if support.is_hinge else None
                self._parts.append((support, mask, term_on_part(faces, operator, mask, points)))

    def impose(self, face: LinearisedTerm, lineariser: TermLineariser) -> list[LinearisedTerm]:
        """Return the face term without the parts that the supports replace, and then the term of each support."""
        form = self._form
        tests = [dict(test) for test in face.tests]
        terms = []
        for support, mask, term in self._parts:
            field, level = support.trace
            trace = (form.trace_blocks[field, level], ())
            jump = self._jump_row(NormalDerivative(field, 0, level))
            penalty = face.tests[jump][trace]
            for test in tests:
                if trace in test:
                    test[trace] = test[trace] * ~mask
            if support.is_hinge:
                self._free_slope(tests, field, mask)
                tests[jump][trace] = tests[jump][trace] + penalty * mask
                condition_test = self._hinge_test(face, support, mask)
            else:
                # The condition is weighted by the penalty, so that its row is as large as the one that it replaces.
                condition_test = {trace: np.abs(penalty) * mask}
            terms.append(lineariser.with_fixed_tests(term, [condition_test]))
        return [replace(face, tests=tests), *terms]

    def _jump_row(self, variable: NormalDerivative) -> int:
        """Return the index of a variable's jump among the form's `face_residuals`."""
        return len(self._form.flux_rows) + self._form.essential_variables.index(variable)

    def _free_slope(self, tests: list[LinearCombination], field: int, mask: Array) -> None:
        """Zero the tests of the jumps of a field's slope, and of its time derivatives, at the marked points."""
        for variable in self._form.essential_variables:
            if (variable.field, variable.normal_order) == (field, 1):
                row = self._jump_row(variable)
                tests[row] = {key: factor * ~mask for key, factor in tests[row].items()}

    def _hinge_test(self, face: LinearisedTerm, hinge: Support, mask: Array) -> LinearCombination:
        """Return -κ ∂_n v at the marked points."""
        field, level = hinge.trace
        normals = face.term.basis.nodes.normals
        assert normals is not None
        stiffness = face.partials[self._form.flux_rows.index((field, level, 0))][hinge.symbol.value]
        return {(field, (0,)): -stiffness * normals[:, 0] * mask}
