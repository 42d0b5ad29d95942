import pickle

import numpy as np
import pytest

from rfpinn import InputError
from rfpinn.formula import limits
from rfpinn.formula.calculus import derivative, expand_fluxes, fold_laplacians, partials
from rfpinn.formula.derivative_keys import LAPLACIAN
from rfpinn.formula.expression import (
    ONE,
    ZERO,
    apply,
    balanced_reduce,
    const,
    coord,
    enforce_size_limits,
    field,
    node,
    substitute,
    topological_order,
)
from rfpinn.formula.program import Program, evaluate

X, Y, U = coord(0), coord(1), field(0)
U_X, U_XX, U_YY = field(0, (0,)), field(0, (0, 0)), field(0, (1, 1))


def test_equal_formulas_are_one_object_even_after_pickling():
    formula = apply("sin", X) * U + 2
    assert apply("sin", X) * U + 2 is formula
    assert pickle.loads(pickle.dumps(formula)) is formula
    assert field(0, (1, 0)) is field(0, (0, 1))


def test_identities_are_applied():
    assert all(formula is X for formula in (X + 0, ZERO + X, X - 0, X * 1, ONE * X, X / 1, X**1))
    assert all(formula is ZERO for formula in (X - X, X * 0, ZERO * X, ZERO / X, const(-0.0)))
    assert X**0 is ONE
    assert evaluate((ZERO - X) * (ONE / Y), np.array([[3.0, 2.0]])).tolist() == [-1.5]
    with pytest.raises(InputError, match="divides by zero"):
        X / 0


def test_a_constant_truth_value_decides_or_drops_out():
    predicate = apply("lt", X, Y)
    assert [apply("and", ZERO, predicate), apply("and", predicate, ONE)] == [ZERO, predicate]
    assert [apply("or", predicate, ZERO), apply("or", ONE, predicate)] == [predicate, ONE]
    assert [apply("where", ONE, X, Y), apply("where", ZERO, X, Y), apply("where", predicate, X, X)] == [
        X,
        Y,
        X,
    ]


def test_a_squared_norm_has_a_derivative_at_zero():
    squared_norm = apply("sqrt", X**2 + Y**2) ** 2
    assert evaluate(derivative(squared_norm, 0), np.zeros((1, 2))).tolist() == [0]


def test_a_long_sum_is_shallow_and_lists_arguments_first():
    total = balanced_reduce("add", [coord(axis) for axis in range(64)])
    position = {expr: index for index, expr in enumerate(topological_order([total, total]))}
    assert total.depth == 6 and len(position) == 127
    assert all(position[arg] < position[expr] for expr in position for arg in expr.args)


def test_substitution_is_simultaneous_and_simplifies():
    assert substitute(X / Y, {X: Y, Y: X}) is Y / X
    assert substitute(X * U + Y, {X: ZERO}) is Y


def test_the_limit_on_depth_holds_only_inside_its_block():
    def nested_sines():
        formula = X
        for _ in range(limits.MAX_FORMULA_DEPTH + 1):
            formula = apply("sin", formula)
        return formula

    with pytest.raises(InputError, match="nested operations"), enforce_size_limits():
        nested_sines()
    assert nested_sines().depth > limits.MAX_FORMULA_DEPTH


def test_a_derivative_across_a_jump_keeps_its_flux():
    conductivity = apply("where", apply("lt", X, const(0.5)), const(2), const(3))
    flux = conductivity * U_X
    across = derivative(flux, 0)
    assert across is node("flux", (flux,), 0)
    assert expand_fluxes(across) is conductivity * U_XX
    assert derivative(flux, 1) is conductivity * field(0, (0, 1))
    assert partials(across * 5 + U) == {across: const(5), U: ONE}


def test_second_derivatives_in_a_predicate_are_not_folded():
    laplacian = U_XX + U_YY
    assert fold_laplacians(X * laplacian, 2) is X * field(0, LAPLACIAN)
    switched = laplacian + apply("where", apply("lt", U_XX, ZERO), X, Y)
    assert fold_laplacians(switched, 2) is switched


def test_a_program_binds_the_points_once_and_takes_time_in_each_run():
    x = np.array([0.5, 2.0])
    u = np.array([3.0, -1.0])
    program = Program([apply("sin", X) * U**3 + Y * node("unknown", (), 0), X**4], time_axis=1)
    bound = program.bind(x[:, None])
    assert program.keys == [(0, ())]
    for time in (0.0, 7.0):
        residual, quartic = program.run(bound, {(0, ()): u}, [10.0], time=time)
        assert residual == pytest.approx(np.sin(x) * u**3 + 10 * time)
        assert quartic.tolist() == [0.0625, 16]
