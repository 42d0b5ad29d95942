import numpy as np
import pytest

from rfpinn.mesh.wedges import find_wedges
from rfpinn.problem.structure import Structure

DIRICHLET = ["u = 0 on boundary"]


def angles_of(problem):
    return set(np.degrees(find_wedges(Structure(problem)).angles).round().tolist())


@pytest.mark.parametrize(
    ("on", "hole", "angles"),
    [
        ("xy", {"box": {"x": [0.5, 1], "y": [0.5, 0.501]}}, {270}),
        ("xy", {"polygon": [[0.2, 0.2], [0.8, 0.2], [0.8, "0.2 + 0.6*tan(pi/18)"]]}, {350, 270, 280}),
        ("xy", {"formula": "abs(x - 0.5) + abs(y - 0.5) < 0.2"}, {270}),
        ("xy", {"ball": {"center": [0.5, 0.5], "radius": 0.001}}, set()),
        ("xy", {"ellipse": {"center": [0.5, 0.5], "radii": [0.3, 0.015]}}, set()),
        ("xyz", {"cylinder": {"from": [0.5, 0.5, -1], "to": [0.5, 0.5, 0.5], "radius": 0.2}}, {270}),
    ],
)
def test_the_reentrant_angles_around_a_hole(make, on, hole, angles):
    problem = make("lap(u) = 0", DIRICHLET, on=on, shapes={"hole": hole}, geometry="domain - hole")
    assert angles_of(problem) - {180} == {90, *angles}


def test_the_tip_of_a_slit_is_a_full_turn(make):
    wedges = find_wedges(Structure(make("lap(u) = 0", [*DIRICHLET, "u = 1 on y = 0.5 and x > 0.3"])))
    tips = wedges.points[0, wedges.angles == 2 * np.pi]
    assert len(tips) and np.allclose(tips, [0.3, 0.5], atol=1e-3)


def test_a_change_of_conditions_along_a_side_is_a_straight_wedge(make):
    wedges = find_wedges(Structure(make("lap(u) = 0", ["u = 0 on y = 0 and x < 0.3", "dn(u) = 1 on rest"])))
    changes = wedges.points[0, wedges.angles == np.pi]
    assert len(changes) and np.allclose(changes, [0.3, 0], atol=1e-3)
