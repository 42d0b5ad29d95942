"""Faults of a problem as a whole, which no single line of it shows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import jump_tests, partials, without_fluxes
from rfpinn.formula.complex_parts import joined, parts
from rfpinn.formula.expression import ZERO, Expr, field, leaves, node, substitute, walk
from rfpinn.formula.program import Program, evaluate
from rfpinn.problem.laws import Laws
from rfpinn.problem.places import Clause
from rfpinn.problem.state import Role, State

_POINTS = 32


def require_counts(state: State, laws: Laws, spec: Mapping[str, Any]) -> None:
    reader, components = state.reader, state.components
    whole = [index for index, each in enumerate(components) if not each.flat]
    given = sum(not state.space or not state.is_uniform(each) for each in laws.written)
    if given < len(whole):
        per_field = 1 if components[0].partner is None else 2
        reader.fail(
            spec["equations"] or spec["fields"],
            f"{len(whole) // per_field} field(s) need as many equations, but there are {given // per_field}",
        )
    in_equations = {symbol.value[0] for symbol in leaves(laws.written, "field")}
    formulas = [*laws.written, *laws.beside_equations]
    anywhere = {symbol.value[0] for symbol in leaves(formulas, "field")}
    for entry, name in zip(reader.listed(spec["fields"]), state.fields, strict=True):
        index = leaves([_parts_of(state, name)[0]], "field")[0].value[0]
        if index not in (anywhere if components[index].flat else in_equations):
            reader.fail(entry, f"the field '{entry}' appears in no equation")
    used = set(walk(formulas))
    names = [*state.constants, *(each.name for each in state.functions)]
    for name in [*names, *([state.eigenvalues.name] if state.eigenvalues else [])]:
        own = [*leaves(_parts_of(state, name), "unknown"), *leaves(_parts_of(state, name), "field")]
        if not used.intersection(own):
            entry = next((key for key in spec.get("unknowns") or () if key.partition("(")[0] == name), None)
            reader.fail(
                entry or spec.get("eigenvalues"), f"the unknown '{name}' appears in no equation or condition"
            )
    if state.functions and spec.get("observations") is None:
        reader.fail(
            spec["unknowns"],
            "an unknown function is fitted to 'observations'; without any, declare it as a field",
        )
    if state.region.span and any(each.role is Role.CONSTANT for each in components):
        reader.fail(
            spec["unknowns"], "a constraint holds at every instant, so what it fixes is a field, such as G(t)"
        )


def _parts_of(state: State, name: str) -> list[Expr]:
    value = state.scope.declared[name]
    assert isinstance(value, Expr)
    return list(parts(value))


def require_finite(
    state: State, laws: Laws, guesses: Mapping[int, Expr], describe: Callable[[Array], str]
) -> None:
    region, rng = state.region, np.random.default_rng(0)
    inside = Clause().sample(region, 2 * _POINTS, "uniform", np.random.default_rng(0)).points
    jobs = [
        (text, without_fluxes(each), inside) for text, each in zip(laws.texts, laws.equations, strict=True)
    ]
    jobs += [("guess", each, inside) for each in guesses.values()]
    for each in laws.conditions:
        if each.residual is not None:
            jobs += [
                (each.text, each.residual, clause.sample(region, _POINTS, "uniform", rng).points)
                for clause in each.place
            ]
    for text, formula, points in jobs:
        # Only what the formula uses for certain: a branch of `where` may be NaN where it is not taken.
        for part in walk([formula], lambda item: item.has_state and item.op != "where"):
            if not part.has_state and part.args and not leaves([part], "normal"):
                bad = np.flatnonzero(~np.isfinite(evaluate(part, points)))
                if len(bad):
                    state.reader.fail(text, f"this formula is NaN or infinite at {describe(points[bad[0]])}")


def require_linear_eigenproblem(state: State, laws: Laws, spec: Mapping[str, Any]) -> None:
    assert state.eigenvalues is not None
    reader, name, eigenvalue = state.reader, state.eigenvalues.name, node("unknown", (), 0)
    others = [key for key in ("unknowns", "observations", "vary", "guess", "exact") if spec.get(key)]
    others += (
        ["t"] * bool(state.region.span)
        + ["delta"] * bool(laws.sources)
        + ["an integral"] * bool(laws.integrals)
    )
    if others or any(each.flat for each in state.components):
        reader.fail(
            spec["eigenvalues"],
            f"an eigenproblem cannot have {[*others, 'a field of fewer coordinates'][0]} too",
        )
    lines = [
        *zip(laws.texts, laws.equations, strict=True),
        *((each.text, each.residual) for each in laws.conditions),
    ]
    for text, written in lines:
        formula = ZERO if written is None else without_fluxes(written)
        slopes = [slope for symbol, slope in partials(formula).items() if symbol.op == "field"]
        if any(each.has_state for each in jump_tests(formula)) or any(each.has_field for each in slopes):
            reader.fail(
                text,
                f"an eigenproblem is linear in its fields, and this is not; make {name} an unknown, and add a constraint such as integral(u^2) = 1",
            )
        if any(partials(each).get(eigenvalue, ZERO).has_state for each in slopes):
            reader.fail(
                text,
                f"an eigenproblem is linear in {name}, and this is not; for {name}^2, solve for the square itself",
            )
        if substitute(formula, dict.fromkeys(leaves([formula], "field"), ZERO)) is not ZERO:
            reader.fail(
                text, "in an eigenproblem every term holds a field, so there is no source or boundary value"
            )
    for text in dict.fromkeys(text for text, _ in lines if state.components[0].partner is not None):
        own = [each for other, each in lines if other == text and each is not None]
        if len(own) % 2 or not all(
            _is_holomorphic(state, joined(*own[k : k + 2])) for k in range(0, len(own), 2)
        ):
            reader.fail(
                text, "an eigenproblem is linear in its fields, so it takes no re, im or conj of them"
            )


def _is_holomorphic(state: State, formula: Expr) -> bool:
    """By the equations of Cauchy and Riemann, at random points."""
    real, imaginary = (partials(without_fluxes(each)) for each in parts(formula))
    keys = {
        (index - index % 2, derivative)
        for index, derivative in (each.value for each in leaves([*real, *imaginary], "field"))
    }
    sides = [
        part
        for index, derivative in keys
        for first, second in [(field(index, derivative), field(index + 1, derivative))]
        for part in (
            real.get(first, ZERO),
            -real.get(second, ZERO),
            imaginary.get(second, ZERO),
            imaginary.get(first, ZERO),
        )
    ]
    rng = np.random.default_rng(0)
    points, program = Clause().sample(state.region, _POINTS, "uniform", rng).points, Program(sides)
    values = np.broadcast_arrays(
        *program.run(program.bind(points, rng.random(points.shape)), {}, rng.random(1))
    )
    pairs = np.reshape(values, (len(keys), 2, -1))
    return bool(np.allclose(pairs[:, 0], pairs[:, 1], rtol=1e-9, atol=0, equal_nan=True))
