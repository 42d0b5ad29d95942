"""This module imposes the supports inside the domain, which lie on faces between elements.

The equation of a trace makes the flux continuous across its face. On a support the flux jumps by the reaction, so that
equation gives way to the condition itself: û = g. Each element then meets g by Nitsche's method, and the traces that
the support does not prescribe still join the two sides. Over the support of a beam, those keep the slope and the
bending moment continuous.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.boundary_terms import term_on_part
from rfpinn.methods.elements.forms.linearised_terms import LinearisedTerm, TermLineariser
from rfpinn.methods.elements.forms.weak_form import NormalDerivative, WeakForm
from rfpinn.methods.elements.space.quadrature_basis import QuadratureBasis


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
        self._parts = [
            (support.trace, mask, term_on_part(faces, operator, mask))
            for support, operator, mask in zip(
                form.structure.supports, form.support_operators, masks, strict=True
            )
            if mask.any()
        ]

    def impose(self, face: LinearisedTerm, lineariser: TermLineariser) -> list[LinearisedTerm]:
        """Return the face term without the equations of the prescribed traces, and then the terms that replace those."""
        form = self._form
        tests = [dict(test) for test in face.tests]
        terms = []
        for (field, level), mask, term in self._parts:
            trace = (form.trace_blocks[field, level], ())
            # The condition is weighted by the penalty, so that its row is as large as the one that it replaces.
            jump = len(form.flux_rows) + form.essential_variables.index(NormalDerivative(field, 0, level))
            terms.append(lineariser.with_fixed_tests(term, [{trace: np.abs(face.tests[jump][trace]) * mask}]))
            for test in tests:
                if trace in test:
                    test[trace] = test[trace] * ~mask
        return [replace(face, tests=tests), *terms]
