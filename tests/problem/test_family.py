import pytest

from rfpinn import Problem
from rfpinn.problem.family import family_member
from rfpinn.problem.used_definitions import used_definitions


def test_a_member_has_the_equations_of_the_problem_with_that_parameter_value():
    shared = {"domain": {"x": [0, 1]}, "equations": "dq/dx + c*u = 1", "conditions": "u = 0 on boundary"}
    definitions = {"q": "stiffness*u_x", "stiffness": "1 + k*x"}
    family = Problem(
        **shared,
        fields=["u(x, k)"],
        vary={"k": [1, 3]},
        parameters={"c": "k^2"},
        define={**definitions, "sensitivity": "u_k"},
        outputs={"total": "integral(sensitivity)"},
    )
    single = Problem(**shared, fields="u", parameters={"k": 2.5, "c": "k^2"}, define=definitions)
    member = family_member(family, [2.5])
    assert member.coordinates == ("x",)
    assert member.equations == single.equations


def test_a_member_keeps_just_the_definitions_that_its_equations_and_conditions_name():
    family = Problem(
        domain={"x": [0, 1]},
        fields=["u(x, k)"],
        vary={"k": [1, 3]},
        parameters={"S0": 2},
        define={"q": "k*u_x", "S": "u_k"},
        equations="u_xx = S0",
        conditions=["q = 1 at x = 0", "u = 0 at x = 1"],
    )
    assert family_member(family, [2.5]).to_dict()["define"] == {"q": "k*u_x"}


@pytest.mark.parametrize("line", ["q(0) = 1", "dq/dx = 1", "d²q/dx² = 1", "Δq = 1", "q' = 1"])
def test_a_definition_is_found_however_its_name_is_written(line):
    spec = {"equations": "u_xx = 0", "conditions": line, "define": {"q": "p", "p": "u_x", "r": "q"}}
    assert used_definitions(spec) == {"q": "p", "p": "u_x"}
