import pytest

from rfpinn.problem.structure import Structure

HINGED = "u = u_xx = 0 on boundary"
CASES = {
    "a continuous beam": ("u_xxxx = 1", [HINGED, "u = 0 at x = 0.25 or x = 0.5"], {}, [(0, 0), (0, 0)]),
    "an inner clamp": ("u_xxxx = 1", [HINGED, "u = u_x = 0 at x = 0.5"], {}, [(0, 0), (0, 1)]),
    "a hinge": ("u_xxxx = 1", [HINGED, "u = u_xx = 0 at x = 0.5"], {}, [(0, 0), (0, 1)]),
    "a clamped hinge": ("u_xxxx = 1", [HINGED, "u_x = u_xx = 0 at x = 0.5"], {}, []),
    "a plate on a line": ("lap(lap(u)) = 1", ["u = lap(u) = 0 on boundary", "u = 0 on x = 0.5"], {"on": "xy"}, [(0, 0)]),
    "a slit": ("lap(u) = 1", ["u = 0 on boundary", "u = 0 on x = 0.5"], {"on": "xy"}, []),
    "a multipoint problem": ("u_xx = 1", ["u = 0 at x = 0", "u = 0 at x = 0.5"], {}, []),
    "a flux": ("u_xx = 1", ["u = 0 on boundary", "u_x = 1 at x = 0.5"], {}, []),
    "two values at one point": ("u_xx = 1", ["u = 0 on boundary", "u = 0 at x = 0.5", "u = 1 at x = 0.5"], {}, []),
    "a value that fixes an unknown": ("u_xx = q", ["u = 0 on boundary", "u = 1 at x = 0.5"], {"unknowns": {"q": 1}}, []),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_only_a_surplus_condition_on_a_trace_is_a_support(make, name):
    equation, conditions, keys, traces = CASES[name]
    structure = Structure(make(equation, conditions, **{"on": "x", **keys}))
    assert [support.trace for support in structure.supports] == traces
    assert bool(structure.slits) == (name == "a slit")
