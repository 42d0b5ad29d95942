"""This module solves a `Model` along s by transfer matrices, to near rounding and without any code of rfpinn.

With w = b u, ρ = s^d, and q = κ² for a transverse wavenumber κ, or κ²/s² if the transverse coordinate is an angle,
the equation becomes a system y' = J(s) y + e(s) f of first order:

    y = (w, ρ k w')              for the second order,
    y = (w, ρ w', M, ρ M')       for the fourth, with the bending moment M = k ((ρ w')'/ρ - q w).

The state y is continuous across every kink and jump of the coefficients, so none of them is ever differentiated. A
source or a support makes only the last component jump. The range is cut into pieces at all such places, and one step
of Gauss collocation gives the transfer matrix of each piece. Functions are held as their values at the Gauss nodes,
with shape (pieces, nodes).
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.polynomial import Legendre, legendre

from benchmarks.generated.case import Array, composite_gauss_rule
from benchmarks.generated.combinations.model import POISSON_RATIO, End, Model

_NODE_COUNT = 18
"""Each piece has this many Gauss nodes."""

_PIECES_PER_LENGTH = 12
"""A piece is at most one over this long, which resolves exp(-200 s) to eight digits."""

_MIN_PIECES = 3
"""Two breakpoints have at least this many pieces between them, because 1/k may have a pole close to their span."""

_NODES, _WEIGHTS = legendre.leggauss(_NODE_COUNT)
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _NODE_COUNT - 1))
_INTEGRATION = legendre.legval(_NODES, legendre.legint(_TO_COEFFICIENTS, lbnd=-1)).T
"""This matrix maps a function's values at the nodes to its integrals from -1 to the nodes."""


class Pieces:
    """Pieces cut the range of s so that the solution is analytic on each."""

    def __init__(self, model: Model) -> None:
        profiles = (model.stiffness, model.outer, model.inner, model.reaction, model.mass, model.load)
        cuts = [point for profile in profiles for point in profile.breakpoints]
        cuts += [position for position, _ in model.sources + model.kinks]
        cuts = np.unique(np.round([model.start, model.end, *model.supports, *cuts], 12))
        edges = [model.start]
        for low, high in pairwise(cuts):
            count = max(_MIN_PIECES, int(np.ceil(_PIECES_PER_LENGTH * (high - low))))
            edges += list(np.linspace(low, high, count + 1)[1:])
        self.edges = np.array(edges)
        self.nodes, self.weights = composite_gauss_rule(self.edges, _NODE_COUNT)

    def edge_at(self, position: float) -> int:
        return int(np.argmin(np.abs(self.edges - position)))

    def polynomial(self, values: Array, piece: int) -> Legendre:
        """Return the polynomial in s that interpolates a function on one piece."""
        return Legendre(_TO_COEFFICIENTS @ values[piece], domain=self.edges[piece : piece + 2])

    def evaluate(self, values: Array, position: float, derivative: int = 0) -> complex:
        piece = int(np.searchsorted(self.edges[1:-1], position))
        return self.polynomial(values, piece).deriv(derivative)(position)

    def maximum(self, values: Array) -> float:
        """Return the supremum of a real function, which lies at an end of a piece or at a stationary point."""
        peaks = []
        for piece, (low, high) in enumerate(pairwise(self.edges)):
            polynomial = self.polynomial(values, piece)
            candidates = np.clip([low, high, *polynomial.deriv().roots().real], low, high)
            peaks.append(polynomial(candidates).max())
        return max(peaks)


class Line:
    """A Line is the steady problem along s for one transverse wavenumber, with c + shift m in the place of c."""

    def __init__(self, model: Model, wavenumber: float = 0.0, shift: float = 0.0) -> None:
        self.model = model
        self.wavenumber = wavenumber
        self.pieces = Pieces(model)
        self._stages, self._transfers = self._collocate(*self._system(shift))

    def solution(self) -> Array:
        """Return the field that the model's load, sources and boundary data drive; shape (pieces, nodes)."""
        return self._solve(self.model.load.values(self.pieces.nodes)[..., None], with_data=True)[..., 0]

    def response_matrix(self) -> Array:
        """Return the matrix that maps v to the field which the load m v drives alone; both are flattened.

        Its eigenvalues are 1/(E + shift) for the eigenvalues E of the model, and its eigenvectors are the modes.
        """
        nodes = self.pieces.nodes
        loads = np.diag(self.model.mass.values(nodes).ravel()).reshape(*nodes.shape, -1)
        return self._solve(loads, with_data=False).reshape(nodes.size, -1)

    def _load_factor(self, s: Array) -> Array:
        """Return the last component of e(s), whose other components are zero."""
        sign = -1 if self.model.order == 2 else 1
        return sign * s**self.model.metric_power / self.model.outer.values(s)

    def _system(self, shift: float) -> tuple[Array, Array]:
        """Return J with shape (pieces, nodes, order, order), and the last component of e."""
        model = self.model
        s = self.pieces.nodes
        metric = s**model.metric_power
        stiffness = model.stiffness.values(s)
        is_angle = model.transverse is not None and model.transverse.name == "theta"
        across = metric * (self.wavenumber / s if is_angle else self.wavenumber) ** 2
        load_factor = self._load_factor(s)
        reaction = (model.reaction.values(s) + shift * model.mass.values(s)) / model.inner.values(s)
        if model.order == 2:
            entries = {(0, 1): 1 / (metric * stiffness), (1, 0): stiffness * across - load_factor * reaction}
        else:
            entries = {(0, 1): 1 / metric, (1, 0): across, (1, 2): metric / stiffness}
            entries |= {(2, 3): 1 / metric, (3, 2): across, (3, 0): -load_factor * reaction}
        matrix = np.zeros((*s.shape, model.order, model.order), np.result_type(*entries.values()))
        for (row, column), values in entries.items():
            matrix[..., row, column] = values
        return matrix, load_factor

    def _collocate(self, matrix: Array, load_factor: Array) -> tuple[Array, Array]:
        """Return the maps from a piece's first state and its loads to w at its nodes, and to its last state.

        Their shapes are (pieces, nodes, order + nodes) and (pieces, order, order + nodes).
        """
        count, _, order, _ = matrix.shape
        size = _NODE_COUNT * order
        half_widths = np.diff(self.pieces.edges) / 2
        first_state = np.eye(order, order + _NODE_COUNT)
        forcing = np.zeros((count, _NODE_COUNT, *first_state.shape), matrix.dtype)
        forcing[:, :, -1, order:] = load_factor[..., None] * np.eye(_NODE_COUNT)

        # The states at the nodes obey Y = y0 + ∫ (J Y + e f) ds.
        integration = half_widths[:, None, None] * _INTEGRATION
        coupling = np.einsum("pij,pjab->piajb", integration, matrix).reshape(count, size, size)
        known = first_state + np.einsum("pij,pjac->piac", integration, forcing)
        states = np.linalg.solve(np.eye(size) - coupling, known.reshape(count, size, -1)).reshape(known.shape)
        increments = np.einsum("pi,piac->pac", self.pieces.weights, matrix @ states + forcing)
        return states[:, :, 0], first_state + increments

    def _end_conditions(self, end: End, position: float, normal: int) -> tuple[Array, Array]:
        """Return the rows B and the values g of the conditions B y = g at one end."""
        model = self.model
        metric = position**model.metric_power
        inner = model.inner.values(np.array(position))
        twist = model.stiffness.values(np.array(position)) * (1 - POISSON_RATIO) * self.wavenumber**2
        rows = {
            "value": [[1 / inner, 0]],
            "flux": [[end.transfer / inner, normal / (metric or 1)]],
            "axis": [[0, 1]],
            "initial": [[1 / inner, 0], [0, 1]],
            "open": [],
            "clamped": [[1, 0, 0, 0], [0, 1, 0, 0]],
            "hinged": [[1, 0, 0, 0], [0, 0, 1, 0]],
            "free": [[twist, 0, 1, 0], [0, -twist, 0, 1]],
        }[end.kind]
        return np.reshape(rows, (-1, model.order)), np.array([end.datum, 0])[: len(rows)]

    def _solve(self, loads: Array, with_data: bool) -> Array:
        """Return the fields for several loads; both have shape (pieces, nodes, loads).

        The unknowns are the states just before each edge and just after it, and the force of each support. The
        conditions hold outside any source on an end, so the whole of that source enters the domain.
        """
        model = self.model
        order = model.order
        edges = self.pieces.edges
        size = 2 * order * len(edges) + len(model.supports)
        before, after = np.arange(2 * order * len(edges)).reshape(-1, 2, order).transpose(1, 0, 2)
        transfer_values = [end.transfer for end in model.ends]
        dtype = np.result_type(self._transfers, loads, *transfer_values)
        matrix = np.zeros((size, size), dtype)
        known = np.zeros((size, loads.shape[-1]), dtype)

        # The rows `after` give the jump across each edge, and the rows `before[1:]` the transfer across each piece.
        matrix[after, after] = 1
        matrix[after, before] = -1
        matrix[before[1:], before[1:]] = 1
        matrix[before[1:, :, None], after[:-1, None, :]] = -self._transfers[..., :order]
        known[before[1:]] = self._transfers[..., order:] @ loads
        for position, strength in model.sources + model.kinks:
            jump = strength * self._load_factor(np.array(position))
            known[after[self.pieces.edge_at(position), -1]] += with_data * jump
        for force, position in enumerate(model.supports, start=size - len(model.supports)):
            state = after[self.pieces.edge_at(position)]
            matrix[state[-1], force] = 1
            matrix[force, state[0]] = 1

        # The rows `before[0]` hold the conditions at the ends.
        if model.ends:
            first_rows, first_values = self._end_conditions(model.ends[0], model.start, -1)
            last_rows, last_values = self._end_conditions(model.ends[1], model.end, 1)
            matrix[: len(first_rows), before[0]] = first_rows
            matrix[len(first_rows) : order, after[-1]] = last_rows
            known[:order] = with_data * np.concatenate([first_values, last_values])[:, None]
        else:
            matrix[before[0], before[0]] = 1
            matrix[before[0], after[-1]] = -1

        states = np.linalg.solve(matrix, known)
        potentials = self._stages @ np.concatenate([states[after[:-1]], loads], axis=1)
        return potentials / model.inner.values(self.pieces.nodes)[..., None]
