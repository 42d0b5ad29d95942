"""This module writes the formulas that `corner_forces` tests at the end of a plate's free edge."""

from __future__ import annotations

from collections.abc import Mapping

from rfpinn.formula.calculus import expand_fluxes, partials
from rfpinn.formula.derivative_keys import DerivativeKey
from rfpinn.formula.expression import ONE, ZERO, Expr, apply, balanced_reduce, field, find_nodes
from rfpinn.physics.fluxes import Fluxes
from rfpinn.problem.flux_chains import crosses_jump
from rfpinn.problem.free_edges import PLATE_ORDER, FreeEdge, twisting_moment_on_step
from rfpinn.problem.problem import Problem


def vertex_residuals(
    problem: Problem, fluxes: Fluxes, blocks: Mapping[DerivativeKey, int], edge: FreeEdge
) -> list[Expr]:
    """Return the plates' twisting moments, and then two formulas for each of the `blocks` of traces at a vertex.

    The first is the jump [u] of a value, or k [∂_a u] for a slope. The second is the jump times the stiffness D.
    """
    plates = [index for index, derivative in blocks if not derivative]
    jumps = {key: field(*key) - field(block) for key, block in blocks.items()}
    formulas = [edge.twisting_moments[index] - _step_twist(problem, fluxes, index) for index in plates]
    for (index, derivative), jump in jumps.items():
        stiffnesses = edge.twist_stiffnesses[index]
        twists = [stiffnesses.get(other, ZERO) * jumps[other, derivative] for other in plates]
        formulas.append(balanced_reduce("add", twists) if derivative else jump)
        formulas.append(_plate_stiffness(fluxes, index) * jump)
    return formulas


def _step_twist(problem: Problem, fluxes: Fluxes, index: int) -> Expr:
    """Return the twisting moment of a plate's steps. Where one meets a free edge, its jump is a force too."""
    equation = fluxes.equations[index]
    terms = find_nodes([equation], "flux")
    moments = [
        twisting_moment_on_step(problem, equation, flux, axis)
        for (field_index, level, axis), flux in fluxes.components.items()
        if (field_index, level) == (index, 0) and any(crosses_jump(term, axis) for term in terms)
    ]
    return balanced_reduce("add", moments)


def _plate_stiffness(fluxes: Fluxes, index: int) -> Expr:
    """Return D: the geometric mean of the coefficients of u_xxxx and u_yyyy in a field's equation, with their sign."""
    coefficients = partials(expand_fluxes(fluxes.equations[index]))
    along_x, along_y = (coefficients.get(field(index, (axis,) * PLATE_ORDER), ONE) for axis in range(2))
    return along_x * apply("abs", along_y / along_x) ** 0.5
