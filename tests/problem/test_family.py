from rfpinn import Problem
from rfpinn.problem.family import family_member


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
