"""Inputs that invite a wrong answer, or a false reason for stopping. Each is held to a value in closed form."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfcx

import rfpinn
from benchmarks.calibration import measure

RING = {"shapes": {"disc": {"ball": {"center": [0.5, 0.5], "radius": 0.5}}}, "geometry": "disc"}
SQUARE = {"x": [-1, 1], "y": [-1, 1]}
ROOT, ANGLE = "(x^2 + y^2)^0.25", "(pi + atan2(-y, -x))/2"
HELD = "u = g on boundary"
SOLVED = {
    "a Gaussian on a face": (
        "u_xx = exp(-z^2)/(3e-4*sqrt(pi))",
        HELD,
        {"z": "(x - 0.5)/3e-4", "g": "1.5e-4*(z*erf(z) + exp(-z^2)/sqrt(pi))"},
        {"on": "x"},
        1e-6,
    ),
    "a rational spike": (
        "u_xx = 1 + 1e4/(1 + z^2)^2",
        HELD,
        {"z": "(x - 0.37)/1e-4", "g": "x^2/2 + 5e-5*z*atan(z)"},
        {"on": "x"},
        1e-2,
    ),
    "a front in the middle of a cell": (
        "u_xx = lap(g)",
        HELD,
        {"g": "tanh((x - 0.593)/0.0014)"},
        {"on": "x"},
        1e-6,
    ),
    "a pulse made of two fronts": (
        "u_t = 5e3*(z/sqrt(1 + z^2) - (z - 100)/sqrt(1 + (z - 100)^2))",
        "u = g at t = 0",
        {"z": "(t - 0.4)/1e-6", "g": "5e-3*(sqrt(1 + z^2) - sqrt(1 + (z - 100)^2))"},
        {"on": "t"},
        1e-3,
    ),
    "a thin barrier": (
        "dx(u_x/(1 + exp(-z^2)/(1e-5*sqrt(pi)))) = 0",
        HELD,
        {"z": "(x - 0.5)/1e-5", "g": "x + erf(z)/2"},
        {"on": "x"},
        1e-1,
    ),
    "a spot on a curved side": (
        "lap(u) = 0",
        "dn(u) + u = dn(g) + g on boundary",
        {"g": "log((x - 0.80003)^2 + (y - 0.90004)^2)"},
        RING,
        1e-2,
    ),
    "a source that is not integrable beside a wall": (
        "-lap(u) = 0.24*x^(-1.4)",
        HELD,
        {"g": "x^0.6"},
        {},
        1e-4,
    ),
    "a dip of eleven decades": (
        "u_t = 200*(t - 0.5)*u",
        "u = 1 at t = 0",
        {"g": "exp(100*t*(t - 1))"},
        {"on": "t"},
        1e-4,
    ),
    "a dip of forty decades in a rod": (
        "u_t = u_xx + (pi^2 + 800*(t - 0.5))*u",
        ["u = sin(pi*x) at t = 0", "u = 0 on boundary"],
        {"g": "sin(pi*x)*exp(400*t*(t - 1))"},
        {"on": "xt"},
        1e-4,
    ),
    "an oscillation that dies and returns": (
        "u_tt - 2*r*u_t + (r^2 - 200 + 90^2)*u = 0",
        ["u = 1 at t = 0", "u_t = -100 at t = 0"],
        {"r": "200*(t - 0.5)", "g": "exp(100*t*(t - 1))*cos(90*t)"},
        {"on": "t"},
        1e-4,
    ),
    "a double layer": (
        "u_xx = sinh(u)",
        ["u = -38.9 at x = 0", "u_x = 0 at x = 20"],
        {"g": "4*atanh(tanh(-38.9/4)*exp(-x))"},
        {"on": {"x": [0, 20]}},
        1e-4,
    ),
    "a layer too thin to count": (
        "u = sin(3*x) + 1e-12*u_xx",
        "u = 1 on boundary",
        {"g": "sin(3*x)"},
        {"on": "x"},
        1e-2,
    ),
    "an ill-conditioned layer": (
        "0.05*u_xx = u*u_x",
        HELD,
        {"g": "-tanh((x - 0.39)/0.1)"},
        {"on": {"x": [-1, 1]}},
        1e-3,
    ),
    "a slit": (
        "lap(u) = 0",
        [HELD, "u = 0 on y = 0 and x > 0"],
        {"g": f"{ROOT}*sin({ANGLE})"},
        {"on": SQUARE},
        1e-4,
    ),
    "a crack": (
        "lap(u) = 0",
        [HELD, "dn(u) = 0 on y = 0 and x > 0"],
        {"g": f"{ROOT}*cos({ANGLE})"},
        {"on": SQUARE},
        1e-4,
    ),
    "a fin of 10,000 to 1": (
        "lap(u) = 0",
        ["u = g on x = 0", "dn(u) + 1e-3*tan(1e-3)*u = 0 on y = 1", "dn(u) = 0 on rest"],
        {"g": "cos(y/1000)*cosh(10 - x/1000)/cosh(10)"},
        {"on": {"x": [0, 10000], "y": [0, 1]}},
        1e-6,
    ),
    "a hole of radius 1e-5": (
        "lap(u) = 0",
        ["u = log(1e-10) on wire", "u = g on rest"],
        {"g": "log((x - 0.4)^2 + (y - 0.5)^2)"},
        {"shapes": {"wire": {"ball": {"center": [0.4, 0.5], "radius": 1e-5}}}, "geometry": "domain - wire"},
        1e-4,
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_trap_is_solved(make, name):
    equation, conditions, define, keys, tol = SOLVED[name]
    result = rfpinn.solve(make(equation, conditions, define=define, exact="g", **keys), tol).result
    assert result.rel_l2_centered < min(tol, 10 * result.estimated_error + 1e-11)


def short_of(problem, tol, **keys):
    with pytest.raises(rfpinn.NotConverged) as short:
        rfpinn.solve(problem, tol, **keys)
    return short.value.solution.result


def test_a_high_power_of_a_sine_is_not_missed(make):
    solution = rfpinn.solve(make("u_t = 3000*sin(2*t)^10000000", "u = 0 at t = 0", on="t"), 1e-6)
    assert solution(t=1) == pytest.approx(1500 * np.sqrt(2 * np.pi / 1e7), rel=1e-6)


def test_a_source_that_float64_cannot_integrate_is_not_called_solved(make):
    problem = make(
        "u_xx = 0.11*abs(x - 0.37)^(-0.9)", HELD, on="x", define={"g": "abs(x - 0.37)^1.1"}, exact="g"
    )
    result = short_of(problem, 1e-2)
    assert result.cause == "singular" and result.estimated_error > result.rel_l2_centered / 2


def test_given_features_do_not_pass_over_a_spike(make):
    problem = make("-u_xx = 1 + 1e4/(1 + ((x - 0.37)/1e-4)^2)^2", "u = 0 on boundary", on="x")
    assert short_of(problem, 1e-2, model=rfpinn.RandomFeatures(40)).cause == "settings"


def test_data_that_cannot_be_searched_get_a_warning():
    problem = rfpinn.Problem(
        dim=20,
        domain={"x": [0, 1]},
        fields=["u"],
        equations="lap(u) = exp(-100*dot(x, x))",
        conditions="u = x1 on boundary",
    )
    assert "narrow features" in rfpinn.solve(problem, 1e-2).result.warnings[0]


def test_an_epidemic_has_its_second_wave(make):
    def rates(time, state):
        infections = (0.275 + 0.225 * np.tanh((time - 200) / 5)) * state[0] * state[1]
        return [-infections, infections - 0.15 * state[1]]

    times = np.linspace(0, 400, 41)
    expected = solve_ivp(rates, (0, 400), [0.99, 0.01], "DOP853", times, rtol=1e-11, atol=1e-30).y[1]
    problem = make(
        ["s_t = -b*s*i", "i_t = b*s*i - 0.15*i"],
        ["s = 0.99 at t = 0", "i = 0.01 at t = 0"],
        on={"t": [0, 400]},
        fields="s i",
        define={"b": "0.275 + 0.225*tanh((t - 200)/5)"},
    )
    assert rfpinn.solve(problem, 1e-3)(t=times)["i"] == pytest.approx(expected, abs=1e-3 * expected.max())


def test_a_dip_below_the_rounding_of_a_steady_state_is_not_called_solved(make):
    problem = make("u_t = 400*(t - 0.5)*(u - 5)", "u = 6 at t = 0", on="t")
    assert short_of(problem, 1e-3).cause == "precision"


@pytest.mark.parametrize("pulse", ["where(0.3 < t < 0.3001, 1, 0)", "exp(-((t - 0.3)/1e-4)^2)/sqrt(pi)"])
def test_a_faint_pulse_is_not_taken_for_rest(make, pulse):
    conditions = ["u = 0 at t = 0", f"dn(u) = 1e-12*{pulse} on x = 0", "dn(u) = 0 on x = 1"]
    solution = rfpinn.solve(make("u_t = u_xx", conditions, on="xt"), 1e-3)
    assert solution(x=0.5, t=1) * 1e16 == pytest.approx(1, rel=1e-3) and not solution.result.warnings


def test_a_boundary_that_stores_heat_starts_from_its_own_value(make):
    conditions = ["u = where(x > 0, 0, 1) at t = 0", "u_t = u_x on x = 0", "u = 0 on x = 10"]
    solution = rfpinn.solve(make("u_t = u_xx", conditions, on={"x": [0, 10], "t": [0, 1]}), 1e-4)
    x, t = np.array([0, 0.5, 1]), np.array([0.1, 0.5, 1])
    expected = np.exp(-(x**2) / (4 * t)) * erfcx(x / (2 * np.sqrt(t)) + np.sqrt(t))
    assert solution(x=x, t=t) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("equation", "conditions", "on"),
    [
        ("lap(u) + u = 0", "u = 0 on boundary", "xy"),
        ("u_t = u_xx", ["u = 0 on boundary", "u = 0 at t = 0"], "xt"),
    ],
)
def test_zero_is_called_the_trivial_solution(make, equation, conditions, on):
    assert "trivial solution" in rfpinn.solve(make(equation, conditions, on=on)).result.warnings[0]


def test_a_wetting_front_takes_up_water_at_the_soils_sorptivity(make):
    """Without gravity the profile depends on z / sqrt(t) alone, and is found by shooting."""

    def soil(head):
        saturation = (1 + abs(3.6 * head) ** 1.56) ** (1 / 1.56 - 1)
        capacity = 0.352 * 0.56 * 3.6**1.56 * abs(head) ** 0.56 * saturation / (1 + abs(3.6 * head) ** 1.56)
        return capacity, 0.25 * saturation**0.5 * (
            1 - (1 - saturation ** (1.56 / 0.56)) ** (0.56 / 1.56)
        ) ** 2

    def rates(depth, state):
        capacity, conductivity = soil(state[0])
        return [state[1] / conductivity, -depth / 2 * capacity * state[1] / conductivity]

    def too_dry(depth, state):
        return state[0] + 1.5

    too_dry.terminal, low, high = True, -0.2, 0.0
    for _ in range(30):
        shot = solve_ivp(
            rates,
            (0, 1),
            [-0.05, (low + high) / 2],
            "LSODA",
            dense_output=True,
            events=too_dry,
            rtol=1e-9,
            atol=1e-13,
        )
        low, high = ((low + high) / 2, high) if shot.y[0, -1] < -1 else (low, (low + high) / 2)
    define = {
        "S": "(1 + abs(3.6*u)^1.56)^(1/1.56 - 1)",
        "K": "0.25*sqrt(S)*(1 - (1 - S^(1.56/0.56))^(0.56/1.56))^2",
    }
    conditions = ["u = -1 at t = 0", "u = where(t > 0.5, -0.05, -1) on z = 0", "u_z = 0 on z = 1"]
    solution = rfpinn.solve(make("0.352*dt(S) = dz(K*u_z)", conditions, on="zt", define=define), 1e-2)
    depths = np.array([0.05, 0.15, 0.25])
    assert solution(z=depths, t=1) == pytest.approx(shot.sol(depths / 0.5**0.5)[0], abs=3e-3)


def test_a_hot_branch_is_found_past_a_fold(make):
    middle = rfpinn.solve(make("u_xx + 7.16*exp(u/(1 + 0.127*u)) = 0", "u = 0 on boundary", on="x"), 1e-6)(
        x=0.5
    )
    shot = solve_ivp(
        lambda _, y: [y[1], -7.16 * np.exp(y[0] / (1 + 0.127 * abs(y[0])))],
        (0, 0.5),
        [float(middle), 0],
        rtol=1e-10,
    )
    assert middle > 1000 and abs(shot.y[0, -1]) < 1e-5 * middle


def test_extreme_ill_conditioning_is_not_called_a_fault_of_the_problem(make):
    assert (
        short_of(make("0.01*u_xx = x*u_x", "u = x on boundary", on={"x": [-1, 1.2]}), 1e-4).cause
        == "precision"
    )


def test_a_slit_that_boxes_cannot_follow_is_not_called_a_fault_of_the_problem(make):
    conditions = [
        "u = 0 on x = 0 or y = 0 or y = 1",
        "dn(u) = 0 on x = 1",
        "v = 0 on boundary",
        "u + v = 1 on x = 0.5",
    ]
    result = short_of(make(["lap(u) = 0", "lap(v) = u"], conditions, fields="u v"), 1e-3, time_limit=5)
    assert result.cause in ("stalled", "time_limit")


def test_the_estimate_at_a_cross_point_follows_its_slow_rate(make):
    define = {
        "k": "where(x < 0, where(y < 0, 161.4476, 1), where(y < 0, 1, 161.4476))",
        "b": "0.1*(atan2(abs(y), abs(x)) - pi/4)",
        "g": "(x^2 + y^2)^0.05*where(y < 0, -1, 1)*where(x*y > 0, cos(b), sqrt(161.4476)*sin(b))",
    }
    result = rfpinn.solve(make("div(k*grad(u)) = 0", HELD, on=SQUARE, define=define, exact="g"), 1e-2).result
    assert result.rel_l2_centered < 1.5 * result.estimated_error


def test_a_formula_that_is_not_finite_is_named_with_its_place(make):
    result = short_of(
        make("u_t = u_xx + log(u - 2)", ["u = 1 at t = 0", "dn(u) = 0 on boundary"], on="xt"), 1e-4
    )
    assert (
        "'u_t = u_xx + log(u - 2)' is NaN or infinite at x = " in result.reason and "u = 1" in result.reason
    )


def test_a_field_that_leaves_the_range_of_a_root_is_named(make):
    result = short_of(make("u_t = -sqrt(u) - 1", "u = 0.3 at t = 0", on="t"), 1e-4)
    assert "'u_t = -sqrt(u) - 1' becomes NaN" in result.reason
    assert result.valid_until == pytest.approx(2 * 0.3**0.5 - 2 * np.log(1 + 0.3**0.5), rel=1e-4)


def test_diffusion_that_turns_backward_is_named_and_an_unstable_rest_is_kept(make):
    conditions = ["u = 0 on boundary", "u = x*(1 - x) at t = 0"]
    assert short_of(make("u_t = (0.5 - t)*u_xx", conditions, on="xt"), 1e-3).cause == "ill_posed"
    late = make("u_t = u/2 + where(t > 80, 1, 0)", "u = 0 at t = 0", on={"t": [0, 100]})
    assert rfpinn.solve(late)(t=100) == pytest.approx(2 * np.expm1(10), rel=1e-5)


def test_a_hopeless_span_says_how_far_it_got_and_what_the_rest_would_take(make):
    problem = make("u_tt = -u", ["u = 1 at t = 0", "u_t = 0 at t = 0"], on={"t": [0, 1e9]})
    result = short_of(problem, 1e-6, time_limit=600)
    assert result.cause == "time_limit" and "raise time_limit" not in result.reason
    assert "% of the time span" in result.reason and "the rest would take about" in result.reason


@pytest.mark.parametrize("index", [*range(6, 26), *range(34, 54)])
def test_a_slice_of_the_calibration(index):
    found = measure(index, seed=1, time_limit=600)
    assert found.is_solved == found.is_posed and not found.is_wrong
