"""The test functions on faces: hybridised interior penalty, upwinded, and written on the strong residual.

Integrating an equation by parts leaves, on each side of a box, its fluxes times the test function, and
the adjoint flux of the test function times the field. Here the first is balanced across the face, and the second
multiplies only the jump from the field to its trace. Every term vanishes on the exact solution, so nothing in
this file can make the method inconsistent. It only decides whether the method is stable.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.forms.terms import Form, add_to
from rfpinn.methods.elements.forms.weak_form import Variable, WeakForm
from rfpinn.physics.fluxes import in_space

_CROSSWIND = 0.05
"""Further upwinding, as a share of the top speed: along a streamline, or where a flow parts, nothing else would fix the trace."""
_LEAST_PENALTY = 1e-14
"""Of the largest, where all coefficients vanish."""
_TINY = 1e-100

Row = tuple[int, int]
"""An equation and a level of its flux."""


def along_normal(form: Form, normals: Array) -> dict[Variable, Array]:
    """The coefficient of each pure derivative along the normal."""
    found: dict[Variable, Array] = {}
    dim = normals.shape[1]
    for (index, derivative), slope in form.items():
        spatial = in_space(derivative, dim)
        variable = index, len(derivative) - len(spatial), len(spatial)
        add_to(found, variable, slope * normals[:, spatial].prod(axis=1))
    return found


class FaceTests:
    """`slopes` linearise the form's fluxes. `steepness` bounds a polynomial's slope at each point by its size."""

    def __init__(
        self,
        form: WeakForm,
        slopes: Sequence[Form],
        drifts: Sequence[Any],
        normals: Array,
        trace_inverse_constant: Array,
        margin: Array,
    ) -> None:
        self.form, self.normals, self._zero = form, normals, np.zeros(len(normals))
        self.flux_slopes: dict[Row, dict[Variable, Array]] = {row: {} for row in form.traces}
        """Of each flux across the face."""
        self.box_tests: dict[Variable, Form] = {variable: {} for variable in form.jumps}
        """For each jump, what the box's functions test it with."""
        for (row, level, axis), slope in zip(form.flux_rows, slopes, strict=True):
            self._add_flux(row, level, axis, slope)
        self._drifts = dict(zip(form.fluxes.drifts, drifts, strict=True))
        self._speeds = {
            (row, variable): slope
            for row, found in self.flux_slopes.items()
            for variable, slope in found.items()
            if variable in self.box_tests and variable[2] == row[1]
        }
        """At each level, the coefficients that act as those of a first derivative do."""
        for (row, index, derivative), drift in self._drifts.items():
            variable = index, len(derivative) - 1, 0
            if derivative[0] < form.dim and variable in self.box_tests:
                across = drift * normals[:, derivative[0]]
                add_to(self.box_tests[variable], (row, ()), -across)
                if (row, 0) in form.traces:
                    add_to(self._speeds, ((row, 0), variable), across)
        self.penalties = {pair: speed / 2 for pair, speed in self._speeds.items()}
        for trace in form.traces:
            self._penalise(trace, trace_inverse_constant, margin)
        self.incoming = self._upwind()
        """The projection of the transported fields onto the characteristics that enter the box."""
        for ((row, level), variable), penalty in self.penalties.items():
            for derivative, factor in self.normal_derivative(level).items():
                add_to(self.box_tests[variable], (row, derivative), penalty * factor)

    def normal_derivative(self, level: int) -> dict[tuple[int, ...], Any]:
        if not level:
            return {(): 1.0}
        return {(axis,) * level: self.normals[:, axis] ** level for axis in range(self.form.dim)}

    def _add_flux(self, row: int, level: int, axis: int, slopes: Form) -> None:
        across = self.normals[:, axis] ** (level + 1)
        if (row, level) in self.flux_slopes:
            for variable, slope in along_normal(slopes, self.normals).items():
                add_to(self.flux_slopes[row, level], variable, slope * across)
        for (index, derivative), slope in slopes.items():
            spatial = in_space(derivative, self.form.dim)
            tests = self.box_tests.get((index, len(derivative) - len(spatial), level))
            if tests is not None and len(spatial) == 1 and not level:  # the adjoint swaps the two derivatives
                add_to(tests, (row, (axis,)), slope * self.normals[:, spatial[0]])
            elif tests is not None:
                add_to(tests, (row, spatial), -((-1) ** (len(spatial) - level)) * slope * across)

    def _inertia(self, row: int, index: int, order: int) -> Array:
        return self._drifts.get((row, index, (self.form.dim,) * order), 0.0) + self._zero

    def _orientation(self, row: int) -> Array:
        """The sign that makes an equation read as a rate plus a positive operator."""
        order = self.form.fluxes.orders[row]
        diffusion = (-1) ** (order // 2) * self.flux_slopes[row, 0].get((row, 0, order - 1), self._zero)
        inertia = self._inertia(row, row, self.form.structure.time_orders[row])
        return np.where(np.where(inertia != 0, inertia, diffusion) < 0, -1.0, 1.0)

    def _penalise(self, row: Row, trace_inverse_constant: Array, margin: Array) -> None:
        """Enough of each jump to outweigh the flux terms, by the inverse inequality."""
        equation, level = row
        top = self.form.fluxes.orders[equation]
        even = top - top % 2
        for (index, order, normal), slope in self.flux_slopes[equation, 0].items():
            variable, power = (index, order, level), normal - 2 * level
            if variable in self.box_tests and power > 0:
                if normal + 1 == even:
                    penalty = (-1) ** (even // 2) * slope * margin * trace_inverse_constant**power
                    add_to(self.penalties, (row, variable), penalty)
                elif normal + 1 == top and index == equation:  # an odd order is stable without, but less tame
                    penalty = self._orientation(equation) * np.abs(slope) * trace_inverse_constant**power
                    add_to(self.penalties, (row, variable), penalty)

    def _upwind(self) -> Array:
        """Add half the absolute value of the speeds, taken along characteristics where fields are coupled."""
        form, count = self.form, len(self.form.transported)
        waves = [
            index for index, level in form.traces if not level and form.structure.time_orders[index] == 1
        ]
        coupled = any(
            ((row, 0), (index, 0, 0)) in self._speeds for row in waves for index in waves if row != index
        )
        system = waves if count and coupled else []
        incoming = np.zeros((len(self._zero), count, count))
        for row, level in form.traces:
            pair = (row, level), (row, 0, level)
            if level or row not in system:
                speed, sign = self._speeds.get(pair, self._zero), self._orientation(row)
                size = np.abs(speed)
                if row in form.transported:
                    size = size + _CROSSWIND * self._top_speed(row)
                    incoming[:, form.transported.index(row), form.transported.index(row)] = sign * speed < 0
                size = np.maximum(
                    size, _LEAST_PENALTY * np.abs(self.penalties.get(pair, size)).max(initial=_TINY)
                )
                add_to(self.penalties, pair, sign * size / 2)
        if system:
            absolute, entering = self._characteristics(system)
            for position, row in enumerate(system):
                for column, index in enumerate(system):
                    add_to(self.penalties, ((row, 0), (index, 0, 0)), absolute[:, position, column] / 2)
            inner = [system.index(index) for index in form.transported]
            incoming = entering[:, inner][:, :, inner]
        return incoming

    def _top_speed(self, row: int) -> Array:
        speeds = [np.abs(self._drifts.get((row, row, (axis,)), 0.0)) for axis in range(self.form.dim)]
        top, region = np.max(sum(speeds) + self._zero, initial=0), self.form.structure.region
        extent = region.hi - region.lo
        # Where all is at rest for now, the speed that would cross the region in the time stands in.
        return np.maximum(top, np.abs(self._inertia(row, row, 1)) * extent[:-1].max() / extent[-1])

    def _characteristics(self, system: list[int]) -> tuple[Array, Array]:
        """For M u_t + B u_n: the matrix M |M^-1 B|, and the projection onto the waves that enter."""
        inertia = np.array([[self._inertia(row, index, 1) for index in system] for row in system])
        across = [
            [self._speeds.get(((row, 0), (index, 0, 0)), self._zero) for index in system] for row in system
        ]
        inertia = inertia.transpose(2, 0, 1)
        speeds, waves = np.linalg.eig(np.linalg.solve(inertia, np.transpose(across, (2, 0, 1))))
        strengths, fastest = np.linalg.inv(waves), np.abs(speeds).max(axis=1, keepdims=True)
        sizes = np.abs(speeds) + _CROSSWIND * fastest.max(initial=_TINY)
        entering = speeds.real < -(_LEAST_PENALTY**0.5) * fastest
        return (inertia @ (waves * sizes[:, None]) @ strengths).real, (
            (waves * entering[:, None]) @ strengths
        ).real

    def on_faces(self) -> list[Form]:
        """For the rows of the form's operator on faces: the fluxes, and then the jumps."""
        form, sign = self.form, self.normals.sum(axis=1)
        tests: list[Form] = [
            {(form.traces[row, level], ()): -self.normals[:, axis]} if (row, level) in form.traces else {}
            for row, level, axis in form.flux_rows
        ]
        for variable in form.jumps:
            tests.append(dict(self.box_tests[variable]))
            for row, block in form.traces.items():
                if (row, variable) in self.penalties:
                    own = self.flux_slopes[row].get(variable, 0.0)
                    tests[-1][block, ()] = (own - self.penalties[row, variable]) * sign ** row[1]
        return tests
