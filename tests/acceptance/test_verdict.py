import numpy as np
import pytest

import rfpinn
from rfpinn.methods import checkpoint
from rfpinn.methods.base import Request
from rfpinn.methods.driver import Driver
from rfpinn.models.archive import to_arrays

HOLE = {"shapes": {"h": {"ball": {"center": [0.5, 0.5], "radius": 0.2}}}, "geometry": "domain - h"}
HOPELESS = {
    "past the fold": (("u_xx + 3.6*exp(u) = 0", "u = 0 on boundary"), {"on": "x"}, "no solution"),
    "too many conditions": (
        ("u_xx = 0", ["u = 0 on boundary", "u_x = 1 at x = 0"]),
        {"on": "x"},
        "no solution",
    ),
    "insulated source": (("-lap(u) = 1", "dn(u) = 0 on boundary"), {}, "any constant can be added"),
    "resonance": (("u_xx + pi^2*u = 0", "u = 0 on boundary"), {"on": "x"}, "many solutions"),
    "bare side": (("lap(u) = 0", "u = x on x = 0 or x = 1 or y = 0"), {}, "y = 1 has no condition"),
    "bare hole": (("lap(u) = 0", "u = x on domain"), HOLE, "has no condition"),
    "bare outflow": (("-1e-6*u_xx + u_x = 1", "u = 0 at x = 0"), {"on": "x"}, "x = 1 has no condition"),
    "bare inflow": (("u_t + u_x = 0", "u = sin(x) at t = 0"), {"on": "xt"}, "x = 0, t = .* has no condition"),
    "bare nonlinear inflow": (("u_t + u*u_x = 0", "u = 1 + x at t = 0"), {"on": "xt"}, "many solutions"),
    "half a clamp": (("u_xxxx = 1", "u = 0 on boundary"), {"on": "x"}, "has 1 condition and needs 2"),
    "no initial value": (("u_t = 100*u_xx", "u = 0 on boundary"), {"on": "xt"}, "need 1 initial condition"),
    "no initial velocity": (("u_tt = -u", "u = 1 at t = 0"), {"on": "t"}, "need 2 initial conditions"),
    "a second initial value": (
        ("u_t = u_xx", ["u = 0 on boundary", "u = sin(pi*x) at t = 0", "u_t = 0 at t = 0"]),
        {"on": "xt"},
        "contradict|cannot",
    ),
    "shock": (("u_t + u*u_x = 0", ["u = sin(2*pi*x) at t = 0", "periodic in x"]), {"on": "xt"}, "shock"),
    "a jump that should open": (("u_t + u*u_x = 0", ["u = sign(x - 0.5) at t = 0"]), {"on": "xt"}, "shock"),
    "backward diffusion": (
        ("u_t = -u_xx", ["u = 0 on boundary", "u = x*(1 - x) at t = 0"]),
        {"on": "xt"},
        "wrong sign",
    ),
    "no finite start": (("u_xx = log(-1 - u^2)", "u = 0 on boundary"), {"on": "x"}, "NaN or infinite"),
}
CAUSES = {
    "past the fold": "no_solution",
    "too many conditions": "no_solution",
    "a second initial value": "contradiction",
    "shock": "shock",
    "a jump that should open": "shock",
    "backward diffusion": "ill_posed",
    "no finite start": "no_start",
}


@pytest.mark.parametrize("name", HOPELESS)
def test_a_hopeless_problem_ends_by_itself_with_its_reason(make, name):
    arguments, keys, reason = HOPELESS[name]
    with pytest.raises(rfpinn.NotConverged, match=reason) as short:
        rfpinn.solve(make(*arguments, **keys), 1e-3)
    result = short.value.solution.result
    assert (result.status, result.cause) == ("not_converged", CAUSES.get(name, "not_unique"))


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-6, 1e-8])
@pytest.mark.parametrize(("equation", "on"), [("u_xx + pi^2*u = 0", "x"), ("lap(u) + 5*pi^2*u = 0", "xy")])
def test_patches_notice_a_resonance_at_any_tol(make, equation, on, tol):
    with pytest.raises(rfpinn.NotConverged, match="many solutions"):
        rfpinn.solve(make(equation, "u = 0 on boundary", on=on), tol, method="elements")


def test_a_blow_up_keeps_the_solution_until_then(make):
    with pytest.raises(rfpinn.NotConverged, match="blow-up.*largest near t = ") as short:
        rfpinn.solve(make("u_t = u^2", "u = 2 at t = 0", on="t"), 1e-3)
    solution = short.value.solution
    assert solution(t=0.25) == pytest.approx(4, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="where the solve stopped"):
        assert np.isnan(solution(t=0.75))


def test_a_tol_below_rounding_is_not_claimed(make):
    with pytest.raises(rfpinn.NotConverged, match="double precision") as short:
        rfpinn.solve(make("u_xx = -sin(x)", "u = sin(x) on boundary", on="x", exact="sin(x)"), 1e-17)
    assert short.value.solution.result.rel_l2 < 1e-12


def test_the_time_limit_ends_even_a_first_fit(builtin, monkeypatch):
    monkeypatch.setattr("rfpinn.numerics.clock._FIRST_FIT_SECONDS", 0.0)
    with pytest.raises(rfpinn.NotConverged) as caught:
        rfpinn.solve(builtin("elliptic"), model=rfpinn.RandomFeatures(300), time_limit=1e-6)
    result = caught.value.solution.result
    assert (result.cause, result.estimated_error, result.settings["steps"]) == ("time_limit", None, 0)


def test_the_time_limit_keeps_the_best_solution(builtin):
    with pytest.raises(rfpinn.NotConverged, match="time limit") as short:
        rfpinn.solve(builtin("elliptic"), time_limit=1e-6)
    assert short.value.solution.result.rel_l2 < 0.1


def test_a_huge_narrow_source_does_not_make_the_field_pass_for_constant(make):
    define = {"g": "exp(-((x - 0.41)/1e-3)^2) + sin(3*x)"}
    conditions = ["u = g on boundary", "u_x = dx(g) on boundary"]
    problem = make("u_xxxx = lap(lap(g))", conditions, on="x", define=define, exact="g")
    result = rfpinn.solve(problem, 1e-4).result
    assert not result.warnings
    assert result.rel_l2_centered < 1e-4


def test_smooth_features_refuse_a_jump(make):
    with pytest.raises(rfpinn.InputError, match="only elements"):
        rfpinn.solve(
            make("div(where(x < 0.5, 1, 9)*grad(u)) = 0", "u = x on boundary", on="x"), model=rfpinn.ELM()
        )


@pytest.mark.parametrize(
    ("equation", "conditions", "on"),
    [
        ("-1e-8*u_xx + u = 1", "u = 0 on boundary", "x"),
        ("u_tt = -9000*u", ["u = 1 at t = 0", "u_t = 0 at t = 0"], "t"),
        ("u_t + u*u_x = 0.0003*u_xx", ["u = sin(2*pi*x) at t = 0", "periodic in x"], "xt"),
    ],
)
def test_a_solve_saved_after_every_step_ends_as_an_unbroken_one(make, equation, conditions, on):
    problem = make(equation, conditions, on=on)

    def fresh():
        return Driver(problem, Request(rfpinn.RandomFeatures(patches=True), rfpinn.Points(), 1e-9), None, 0)

    unbroken, solver = fresh(), fresh()
    while not unbroken.done:
        unbroken.step()
    while not solver.done:
        solver.step()
        state, solver = checkpoint.write(solver.progress), fresh()
        solver.progress = checkpoint.read(state, solver.selection)
    assert solver.progress.steps == unbroken.progress.steps > 2
    np.testing.assert_equal(to_arrays(solver.result().function), to_arrays(unbroken.result().function))


@pytest.mark.parametrize("tol", [0.1, 0.03, 0.01])
def test_many_boxes_do_not_hide_a_condition_too_many(make, tol):
    with pytest.raises(rfpinn.NotConverged, match="no solution"):
        rfpinn.solve(make("u_xx = -1.5", ["u = 0 on boundary", "u_x = 1 at x = 0"], on="x"), tol)


def test_a_spare_condition_that_is_met_within_tol_does_no_harm(make):
    problem = make("u_xx = where(x < 2/3, -1, 0)", ["u = 0 on boundary", "u_x = 0.44444 at x = 0"], on="x")
    assert rfpinn.solve(problem, 1e-3).evaluate("u", x=2 / 3) == pytest.approx(2 / 27, rel=1e-3)


STIFF = "div(where(0.4 < x < 0.6, 1e18, 1)*grad(u))"
LOCKED = {
    "steady": (f"-{STIFF} = 1", "u = 0 on boundary", {"on": "x"}),
    "in time": (f"u_t = {STIFF} + 1", ["u = 0 on boundary", "u = 0 at t = 0"], {"on": "xt"}),
    "modes": (f"-{STIFF} = s*u", "u = 0 on boundary", {"on": "x", "eigenvalues": {"name": "s", "count": 2}}),
}


@pytest.mark.parametrize("name", LOCKED)
def test_an_inclusion_that_rounding_holds_fixed_is_not_called_solved(make, name):
    equation, conditions, keys = LOCKED[name]
    with pytest.raises(rfpinn.NotConverged, match="rounding holds u fixed near x = 0.[45]") as short:
        rfpinn.solve(make(equation, conditions, **keys), 1e-2)
    assert short.value.solution.result.cause == "precision"


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4])
def test_a_clamped_beam_takes_a_narrow_load(make, width):
    load = f"exp(-((x - 0.3)/{width})^2)/({width}*sqrt(pi))"
    solution = rfpinn.solve(
        make(f"u_xxxx = {load}", ["u = 0 on boundary", "u_x = 0 on boundary"], on="x"), 1e-5
    )
    # Under a point load at a, the middle sinks by a^2 (3 - 4a) / 48. The second term is for the load's variance.
    middle = (0.3**2 * (3 - 4 * 0.3) + (3 - 12 * 0.3) * width**2 / 2) / 48
    assert solution.evaluate("u", x=0.5) == pytest.approx(middle, rel=1e-5)


def test_equations_that_tie_for_their_fields_are_paired(make):
    problem = make(["p = u_x", "q = u_y", "p_x + q_y = 0"], "u = x*y on boundary", fields="u p q")
    assert rfpinn.solve(problem, 1e-4).evaluate("p", x=0.3, y=0.7) == pytest.approx(0.7, rel=1e-3)


def test_a_condition_that_least_squares_cannot_impose_is_not_called_missing(make):
    equations = ["q = (1 + abs(x - 0.5))*u_x", "q_x = 0"]
    with pytest.raises(rfpinn.NotConverged, match="'u_x = 1 on x = 1' is of the order of the equations"):
        rfpinn.solve(make(equations, ["u = 0 on x = 0", "u_x = 1 on x = 1"], on="x", fields="u q"))
    as_advised = rfpinn.solve(make(equations, ["u = 0 on x = 0", "q = 1.5 on x = 1"], on="x", fields="u q"))
    assert as_advised(x=1)["u"] == pytest.approx(3 * np.log(1.5), rel=1e-4)
