import numpy as np
import pytest

from rfpinn import InputError
from rfpinn.formula.complex_parts import complex_from_parts, real_and_imaginary
from rfpinn.formula.expression import coord
from rfpinn.formula.functions import pointwise
from rfpinn.formula.program import evaluate

POINTS = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2))
Z = complex_from_parts(coord(0), coord(1))
Z_VALUES = POINTS @ [1, 1j]


def complex_values(formula, points=POINTS):
    real_part, imaginary_part = real_and_imaginary(formula)
    return evaluate(real_part, points) + 1j * evaluate(imaginary_part, points)


@pytest.mark.parametrize(
    "name",
    ["sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "conj", "angle"],
)
def test_functions_agree_with_numpy_on_the_principal_branch(name):
    assert complex_values(pointwise(name, Z)) == pytest.approx(getattr(np, name)(Z_VALUES), rel=1e-12)


@pytest.mark.parametrize("exponent", [3, -2, 16, 17, 0.3])
def test_powers_and_quotients_agree_with_numpy(exponent):
    assert complex_values(Z**exponent / (Z + 2)) == pytest.approx(
        Z_VALUES**exponent / (Z_VALUES + 2), rel=1e-12
    )


def test_a_small_integer_power_is_defined_at_zero():
    assert complex_values(Z**3, np.zeros((1, 2))).tolist() == [0]


def test_a_function_without_a_complex_rule_refuses_an_imaginary_part():
    with pytest.raises(InputError, match="erf takes real numbers"):
        pointwise("erf", Z)
