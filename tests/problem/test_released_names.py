"""Names that files of the first release may use, and that the language has since taken."""

import pytest

import rfpinn


def test_a_shape_named_i_leaves_the_fields_real(make):
    shapes = {"i": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}}
    problem = make("lap(u) = 0", ["u = 1 on i", "u = 1 + x on rest"], shapes=shapes, geometry="domain - i")
    assert problem.component_names == ("u",)


@pytest.mark.parametrize("name", ["mod", "norm", "i", "re", "value", "delta"])
def test_a_field_may_have_the_name_of_a_newer_function(make, name):
    problem = make(f"{name}_xx = 4", [f"{name}(0) = 0", f"{name}(1) = 0"], on="x", fields=name)
    assert rfpinn.solve(problem, 1e-6)(x=0.5) == pytest.approx(-0.5)
