"""This module discretises the Jacobians of single members of a family, all on one mesh of space.

A problem with varied parameters is a *family*, and a *member* is that problem with one value for each parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.mesh.initial_mesh import subdivide_evenly
from rfpinn.methods.context import Context, prepare_context
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.algebra.systems import (
    GalerkinJacobian,
    GalerkinSystem,
    LeastSquaresJacobian,
    LeastSquaresSystem,
)
from rfpinn.methods.elements.applicability import read_weak_form
from rfpinn.methods.elements.discretisation import discretise
from rfpinn.methods.elements.forms.galerkin import Galerkin, Linearisation
from rfpinn.methods.elements.forms.least_squares import LeastSquares, LeastSquaresLinearisation
from rfpinn.methods.elements.options import ElementOptions
from rfpinn.methods.elements.resonance.wavenumbers import wave_frequencies
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.physics.operator import Physics
from rfpinn.problem.family import family_member, varied_axes
from rfpinn.problem.structure import Structure

_MEMBER_TOL = 1e-4
"""The mesh and its degrees are those with which a solve to this tolerance would start."""
_DEGREES_BEYOND_PHASE = 5
"""A wave whose phase advances by k over half an element is followed well by the degree k plus this many."""
_GENERIC_FRACTION = 0.618
"""The member at this fraction of each range decides the mesh. No coefficient is likely to vanish there by accident."""
_WAVE_PROBES = 64
"""The waves are looked for at this many points, which spread over space and over the ranges."""
_KEPT_JACOBIANS = 4
"""The search works on three members at a time, so this many are kept."""


class UnlikeMembers(Exception):
    """Two members of a family differ in their structure, and cannot be put into one discrete space."""


@dataclass(frozen=True)
class _FixedParameters:
    """A _FixedParameters is a family's function, seen as that of the member which has these parameter values."""

    function: DiscreteFunction
    first_axis: int
    values: Array

    @property
    def unknowns(self) -> Array:
        return self.function.unknowns

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        """Evaluate the fields' values, which are all that a projection asks for."""
        assert not any(derivative for _, derivative in keys)
        columns = [self.first_axis] * len(self.values)
        return self.function.derivatives(np.insert(points, columns, self.values, axis=1), keys)


class Members:
    """Members holds what the discretisations of all members of a family share.

    The equations are linearised at `solution`, which is a function of all the family's coordinates.
    """

    def __init__(self, context: Context, solution: DiscreteFunction) -> None:
        self._context = context
        self._solution = solution
        region = context.problem.region
        self._axes = list(varied_axes(context.problem))
        self._lo = region.lo[self._axes]
        self._hi = region.hi[self._axes]

        physics = Physics(family_member(context.problem, self.values_at(_GENERIC_FRACTION)))
        generic = prepare_context(physics, None, context.seed, context.clock)
        probes = context.validation.even_points[:_WAVE_PROBES]
        of_waves = wave_frequencies(context.physics, solution, context.scales.sizes, probes)
        frequencies = np.maximum(context.scales.frequencies, of_waves)
        self._scales = replace(context.scales, frequencies=np.delete(frequencies, self._axes))
        weak_form = read_weak_form(physics.structure)
        self._discretisation = discretise(physics, self._scales, generic.guard, weak_form, ElementOptions())

    def values_at(self, fractions: Array | float) -> Array:
        """Return the parameter values at these fractions of their ranges; shape (parameters,)."""
        return self._lo + fractions * (self._hi - self._lo)

    @cached_property
    def layout(self) -> Layout:
        """This layout resolves the shortest waves that any member has, since only those can be at resonance."""
        strategy = self._discretisation.strategy
        mesh = self._discretisation.initial_mesh
        half_wavenumbers = self._scales.frequencies / (mesh.region.hi - mesh.region.lo)
        max_phase = max(strategy.max_degree - _DEGREES_BEYOND_PHASE, 1)
        cell_phases = half_wavenumbers * (mesh.cells_hi - mesh.cells_lo)
        part_counts = np.ceil(cell_phases / max_phase).astype(int).clip(min=1)
        layout = Layout.initial(subdivide_evenly(mesh, part_counts), _MEMBER_TOL, strategy)
        phases = half_wavenumbers * (layout.mesh.hi - layout.mesh.lo)
        needed = np.ceil(phases).astype(int) + _DEGREES_BEYOND_PHASE
        if self._discretisation.form is None:
            # Least squares is singular only as far as it resolves the mode, whereas Galerkin's method always is.
            needed[:] = strategy.max_degree
        return Layout(layout.mesh, np.maximum(layout.degrees, needed))

    def jacobian(self, fractions: Array, layout: Layout) -> MemberJacobian:
        """Return the Jacobian of the member at these fractions of the ranges."""
        clock = self._context.clock
        clock.check()
        values = self.values_at(fractions)
        problem = family_member(self._context.problem, values)
        system: GalerkinSystem | LeastSquaresSystem
        if self._discretisation.form is None:
            least_squares = LeastSquares(Physics(problem), layout.mesh, layout.degrees, self._scales)
            system = LeastSquaresSystem(least_squares, clock, None)
        else:
            form = read_weak_form(Structure(problem))
            if isinstance(form, str):
                raise UnlikeMembers
            system = GalerkinSystem(Galerkin(form, layout.mesh, layout.degrees, self._scales), clock, None)
        if system.is_linear:
            return MemberJacobian(system, np.zeros(system.size))
        return MemberJacobian(system, system.project(_FixedParameters(self._solution, self._axes[0], values)))


class MemberJacobian:
    """A MemberJacobian is the Jacobian J of one member at the DOFs `point`. It is factorised only if it is inverted."""

    def __init__(self, system: GalerkinSystem | LeastSquaresSystem, point: Array) -> None:
        self.size = system.size
        self._system = system
        self._point = point

    @cached_property
    def _linearisation(self) -> Linearisation | LeastSquaresLinearisation:
        scheme = self._system.scheme
        if isinstance(scheme, Galerkin):
            return scheme.linearise(self._point[None, None])
        return scheme.linearise(self._point, np.zeros(0))

    @cached_property
    def _factorised(self) -> GalerkinJacobian | LeastSquaresJacobian:
        return self._system.linearise(self._point)

    def apply(self, vector: Array) -> Array:
        """Return J times a vector of DOFs."""
        if len(vector) != self.size:
            raise UnlikeMembers
        if isinstance(self._linearisation, Linearisation):
            return self._linearisation.apply(vector[None, None])[0]
        return self._linearisation.apply(vector)

    def solve(self, load: Array) -> Array:
        """Return J⁻¹ times a load. In least squares, J⁻¹ stands for (JᵀJ)⁻¹ Jᵀ."""
        factorised = self._factorised
        if isinstance(factorised, LeastSquaresJacobian):
            load = factorised.linearisation.apply_transposed(load)
        return factorised.solve(load)


class LineOfMembers:
    """A LineOfMembers is the `MatrixPath` of the Jacobians on a straight line through the parameters' ranges.

    `start` and `end` are fractions of those ranges, with shape (parameters,).
    """

    def __init__(self, members: Members, layout: Layout, start: Array, end: Array) -> None:
        self._start = start
        self._end = end
        self._jacobian = lru_cache(_KEPT_JACOBIANS)(lambda s: members.jacobian(self.fractions_at(s), layout))

    def fractions_at(self, s: float) -> Array:
        return self._start + s * (self._end - self._start)

    @cached_property
    def size(self) -> int:
        return self._jacobian(0.5).size

    def apply(self, s: float, vector: Array) -> Array:
        return self._jacobian(s).apply(vector)

    def solve(self, s: float, load: Array) -> Array:
        return self._jacobian(s).solve(load)
