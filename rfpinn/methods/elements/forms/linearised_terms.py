"""This module linearises the terms of the Galerkin form about a state, and gives each its test operators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.methods.elements.forms.boundary_terms import BoundaryTestOperators
from rfpinn.methods.elements.forms.degenerate_diffusion import diffusivities, typical_values
from rfpinn.methods.elements.forms.face_terms import FaceTestOperators
from rfpinn.methods.elements.forms.penalty import trace_inverse_constant
from rfpinn.methods.elements.forms.terms import LinearCombination, Term, points_just_inside, without_constants
from rfpinn.methods.elements.forms.weak_form import WeakForm
from rfpinn.methods.elements.space.dof_map import DofMap
from rfpinn.physics.scales.field_scales import Scales


@dataclass(frozen=True)
class LinearisedTerm:
    """A LinearisedTerm is a term with the test operator and the partials of each of its residuals at one state."""

    term: Term
    tests: list[LinearCombination]
    partials: list[LinearCombination]
    """These partials are with respect to the blocks and their derivatives."""
    all_partials: list[LinearCombination]
    """These also include the partials with respect to the unknown constants."""
    boundary: BoundaryTestOperators | None = None
    """A boundary term keeps the object that built its test operators."""


class Surface:
    """A Surface is the face term or one boundary term, with what its test operators need that no state changes."""

    def __init__(self, form: WeakForm, term: Term, margins: Array) -> None:
        basis = term.basis
        points = points_just_inside(basis)
        self.term = term
        self.fluxes = Term.at(basis, form.flux_components, points)
        self.first_order_point_values = form.first_order_coefficients.bind(points)
        """These are the subexpressions of the form's `first_order_coefficients` that depend only on the points."""
        self.trace_inverse_constant = trace_inverse_constant(basis)
        self.margin = margins[basis.nodes.owners]
        """The penalty's margin γ is given at each point."""


class TermLineariser:
    """A TermLineariser linearises terms about the first stage of one state, at one time and one set of constants."""

    def __init__(self, form: WeakForm, dof_map: DofMap, state: Array, time: float, constants: Array) -> None:
        self._form = form
        self._dof_map = dof_map
        self._local_dofs = dof_map.gather(state)
        self._time = time
        self._constants = constants
        self._typical_values: list[dict[DerivativeKey, Array]] = []
        self.has_met_degeneracy = False
        """This is true once the diffusivity has nearly vanished at some point of a linearised surface."""
        self.has_met_dry_face = False
        """This is true once the diffusivity has vanished at some point of a face."""

    def guard_against_degeneracy(self, interior: Term, scales: Scales) -> None:
        """Let the penalties of all later terms stay positive where the fields make their diffusivity vanish."""
        keys = [(field, ()) for field in range(self._form.field_count)]
        inside = interior.basis.nodes.weights > 0
        fields = {key: values[inside] for key, values in self._evaluate(interior, keys).items()}
        self._typical_values = typical_values(fields, scales)

    def partials(self, term: Term) -> list[LinearCombination]:
        """Return the partials of each of a term's residuals, with those by the unknown constants."""
        return self._partials(term, self._evaluate(term, term.operator.keys))

    def with_fixed_tests(self, term: Term, tests: list[LinearCombination]) -> LinearisedTerm:
        return _linearised(term, tests, self.partials(term))

    def pin(self, term: Term) -> LinearisedTerm:
        """Linearise a pin with condition B and reaction μ, whose term is B(u) ν + μ B'(u) v for test functions v and ν.

        So each of the two formulas is tested with the partials of the other.
        """
        partials = self.partials(term)
        condition, reaction = map(without_constants, partials)
        bearers = self._form.reaction_fields
        force = {(bearers.get(field, field), axes): partial for (field, axes), partial in condition.items()}
        return _linearised(term, [reaction, force], partials)

    def face(self, surface: Surface) -> LinearisedTerm:
        fields = self._surface_fields(surface)
        partials = self._partials(surface.term, fields)
        flux_partials = partials[: len(self._form.flux_rows)]
        operators = self._face_operators(surface, fields, flux_partials)
        return _linearised(surface.term, operators.face_tests(), partials)

    def boundary(self, surface: Surface) -> LinearisedTerm:
        fields = self._surface_fields(surface)
        partials = self._partials(surface.term, fields)
        face_operators = self._face_operators(surface, fields, self._partials(surface.fluxes, fields))
        operators = BoundaryTestOperators(face_operators, list(map(without_constants, partials)))
        return _linearised(surface.term, operators.condition_tests(), partials, operators)

    def _face_operators(
        self, surface: Surface, fields: dict[DerivativeKey, Array], flux_partials: Sequence[LinearCombination]
    ) -> FaceTestOperators:
        normals = surface.term.basis.nodes.normals
        assert normals is not None
        coefficients = self._form.first_order_coefficients.run(
            surface.first_order_point_values, fields, self._constants, time=self._time
        )
        added = {}
        if self._typical_values:
            typical_partials = [
                self._partials(surface.fluxes, fields | values) for values in self._typical_values
            ]
            is_face = surface.term.operator is self._form.face_residuals
            is_real = surface.term.basis.nodes.weights > 0  # The other points only pad the basis.
            for field, diffusivity in diffusivities(
                self._form, flux_partials, typical_partials, normals
            ).items():
                added[field] = diffusivity.shortfall
                self.has_met_degeneracy |= bool(added[field][is_real].any())
                self.has_met_dry_face |= is_face and bool(diffusivity.vanishes[is_real].any())
        return FaceTestOperators(
            self._form,
            flux_partials=list(map(without_constants, flux_partials)),
            first_order_coefficients=coefficients,
            normals=normals,
            trace_inverse_constant=surface.trace_inverse_constant,
            margin=surface.margin,
            added_diffusivities=added,
        )

    def _surface_fields(self, surface: Surface) -> dict[DerivativeKey, Array]:
        form = self._form
        keys = {*surface.term.operator.keys, *form.flux_components.keys, *form.first_order_coefficients.keys}
        return self._evaluate(surface.term, sorted(keys))

    def _evaluate(self, term: Term, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        """Return the state's values at a term's points, with shape (points,)."""
        if self._form.is_linear:
            # No partial depends on the state, so any values will do.
            return dict.fromkeys(keys, np.zeros(len(term.basis)))
        by_stage = self._dof_map.evaluate(term.basis, self._local_dofs, keys)
        return {key: values[0] for key, values in by_stage.items()}

    def _partials(self, term: Term, fields: dict[DerivativeKey, Array]) -> list[LinearCombination]:
        return term.partials(fields, self._time, self._constants)


def _linearised(
    term: Term,
    tests: list[LinearCombination],
    partials: list[LinearCombination],
    boundary: BoundaryTestOperators | None = None,
) -> LinearisedTerm:
    return LinearisedTerm(term, tests, list(map(without_constants, partials)), partials, boundary)
