"""This family has data that a solve can step over without any sign in its residuals.

They are narrow weights under integrals, places that move in outputs, short pulses that multiply a delta or stand under
an integral, latent heats and thermostats. A shape named i, which could be taken for the imaginary unit, is here too.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from benchmarks.generated.case import (
    Array,
    Case,
    Rng,
    Samples,
    composite_gauss_rule,
    draw_tol,
    log_uniform,
    make_problem,
    pick,
    uniform,
)

_INSTANTS = np.linspace(0, 1, 101)
"""An output that is a curve in time is reported at these instants."""

_BISECTIONS = 60
"""This many bisections locate a root to rounding."""


def draw(rng: Rng) -> Case:
    kinds = [
        [_weight_in_an_output, _weight_in_an_output, _weight_in_an_equation],
        [_moving_place],
        [_pulse_in_a_delta, _pulse_in_an_integral],
        [_melting_lump, _melting_front],
        [_thermostat],
        [_shape_named_i],
    ]
    return pick(rng, pick(rng, kinds))(rng)


def _gaussian(offset: str, width: float) -> str:
    """Return the formula of a Gaussian with unit area. Its integral against exp(a x) gains exp(a² width² / 4)."""
    return f"exp(-(({offset})/{width})^2)/({width}*sqrt(pi))"


def _weight_in_an_output(rng: Rng) -> Case:
    """Draw a narrow sensor that reads the harmonic function exp(a x) cos(a y), perhaps beside a broad one."""
    rate = uniform(rng, 0.5, 1.4)
    x0, y0 = uniform(rng, 0.1, 0.9, 4), uniform(rng, 0.1, 0.9, 4)
    width = log_uniform(rng, -6, -2)
    along_x = np.exp(rate * x0 + (rate * width) ** 2 / 4)
    along_y = np.cos(rate * y0) * np.exp(-((rate * width) ** 2) / 4)
    weight = _gaussian(f"x - {x0}", width)
    spot = f"{weight}*{_gaussian(f'y - {y0}', width)}"
    sensors = {
        "spot": (f"integral(u*{spot})", along_x * along_y),
        "faint spot": (
            f"integral(u*(1 + {spot}/10))",
            np.expm1(rate) * np.sin(rate) / rate**2 + along_x * along_y / 10,
        ),
        "strip": (f"integral(u*{weight})", along_x * np.sin(rate) / rate),
        "side": (f"integral(dn(u)*{weight} on y = 1)", -along_x * rate * np.sin(rate)),
    }
    kind = pick(rng, list(sensors))
    formula, value = sensors[kind]
    exact = f"exp({rate}*x)*cos({rate}*y)"
    problem = make_problem("xy", "lap(u) = 0", f"u = {exact} on boundary", exact, outputs={"number": formula})
    return Case(f"narrow weight: {kind}", problem, draw_tol(rng, 7), output=value)


def _weight_in_an_equation(rng: Rng) -> Case:
    """Draw a rod that is heated in proportion to the reading of a narrow sensor."""
    gain = uniform(rng, -20, 5)
    x0 = uniform(rng, 0.1, 0.9, 4)
    width = log_uniform(rng, -6, -2)
    source = gain * x0 / (1 - gain * (x0 * (1 - x0) - width**2 / 2) / 2)
    equation = f"-u_xx = {gain}*integral(u*{_gaussian(f'x - {x0}', width)})"
    problem = make_problem("x", equation, "u = x on boundary", f"x + {source!r}*x*(1 - x)/2")
    return Case("narrow weight: in an equation", problem, draw_tol(rng, 8))


def _moving_place(rng: Rng) -> Case:
    """Draw an output of u = exp(a x + a² t) whose place or weight moves along the rod."""
    rate = uniform(rng, 0.5, 1.5)
    middle, swing, frequency = uniform(rng, 0.4, 0.6), uniform(rng, 0.1, 0.3), uniform(rng, 1, 9)
    width = log_uniform(rng, -4, -2)
    path = f"({middle} + {swing}*sin({frequency}*t))"
    position = middle + swing * np.sin(frequency * _INSTANTS)
    at_wall = np.exp(rate**2 * _INSTANTS)
    on_path = at_wall * np.exp(rate * position)
    outputs = {
        "integral": (f"integral(u on x < {path})", (on_path - at_wall) / rate),
        "average": (f"average(u on x < {path})", (on_path - at_wall) / (rate * position)),
        "switch": (f"integral(where(x < {path}, u, 0))", (on_path - at_wall) / rate),
        "window": (
            f"average(u on abs(x - {path}) < {width})",
            on_path * np.sinh(rate * width) / (rate * width),
        ),
        "weight": (
            f"integral(u*{_gaussian(f'x - {path}', width)})",
            on_path * np.exp((rate * width) ** 2 / 4),
        ),
        "maximum": (f"maximum(u on x < {path})", on_path),
    }
    kind = pick(rng, list(outputs))
    formula, curve = outputs[kind]
    exact = f"exp({rate}*x + {rate}^2*t)"
    conditions = f"u = {exact} on boundary or t = 0"
    problem = make_problem("xt", "u_t = u_xx", conditions, exact, outputs={"number": formula})
    return Case(f"moving place: {kind}", problem, draw_tol(rng, 6), output=curve)


def _pulse_in_a_delta(rng: Rng) -> Case:
    """Draw an insulated rod with a source that fires once, and is a delta or a narrow peak.

    The solution is a cosine series. It is sampled outside the pulse, where the series converges fast.
    """
    x0, t0 = uniform(rng, 0.1, 0.9, 3), uniform(rng, 0.2, 0.8, 4)
    width = log_uniform(rng, -5, -2)
    heat = log_uniform(rng, -2, 0.5)
    radius = pick(rng, [0.0, 0.0, log_uniform(rng, -4, -2)])
    spot = _gaussian(f"x - {x0}", radius) if radius else f"delta(x - {x0})"
    equation = f"u_t = u_xx + {heat}*{spot}*{_gaussian(f't - {t0}', width)}"
    problem = make_problem("xt", equation, ["u_x = 0 on boundary", "u = cos(pi*x) at t = 0"])

    x, x_weights = (array.ravel() for array in composite_gauss_rule(np.linspace(0, 1, 41), 6))
    edges = np.concatenate([np.linspace(0, t0 - 6 * width, 5), t0 + np.geomspace(6 * width, 1 - t0, 12)])
    t, t_weights = (np.delete(array, 4, axis=0).ravel() for array in composite_gauss_rule(edges, 6))
    wavenumbers = np.pi * np.arange(1000)
    rates = wavenumbers**2
    delay = t[:, None] - t0
    # Each mode is the convolution of exp(-rate t) with the Gaussian.
    fraction_felt = special.log_ndtr(np.sqrt(2) * (delay / width - rates * width / 2))
    amplitudes = np.exp((rates * width / 2) ** 2 - rates * delay + fraction_felt)
    amplitudes *= heat * np.where(rates > 0, 2, 1) * np.cos(wavenumbers * x0) * np.exp(-rates * radius**2 / 4)
    amplitudes[:, 1] += np.exp(-rates[1] * t)
    values = amplitudes @ np.cos(np.outer(wavenumbers, x))
    points = np.stack(np.meshgrid(x, t), axis=-1).reshape(-1, 2)
    samples = Samples(points, np.outer(t_weights, x_weights).ravel(), values.ravel())
    return Case(
        f"pulse in a {'narrow peak' if radius else 'delta'}", problem, draw_tol(rng, 4), samples=samples
    )


def _pulse_in_an_integral(rng: Rng) -> Case:
    """Draw an insulated rod whose mean grows by a fixed factor during a short pulse."""
    t0 = uniform(rng, 0.1, 0.9, 4)
    width = log_uniform(rng, -6, -2)
    gain = pick(rng, [-1, 1]) * log_uniform(rng, -2, 0.3)
    equation = f"u_t = u_xx + {gain}*integral(u*{_gaussian(f't - {t0}', width)})"
    exact = f"exp({gain}*erfc(({t0} - t)/{width})/2) + cos(pi*x)*exp(-pi^2*t)"
    problem = make_problem("xt", equation, ["u_x = 0 on boundary", "u = 1 + cos(pi*x) at t = 0"], exact)
    return Case("pulse in an integral", problem, draw_tol(rng, 6))


def _melting_lump(rng: Rng) -> Case:
    """Draw a body that is heated at a constant rate through its melting range, so its enthalpy is linear in time."""
    melting_point, latent_heat = uniform(rng, 0.2, 0.8, 3), log_uniform(rng, -1.5, 0.5)
    width = log_uniform(rng, -3, -1.5)
    power = round(latent_heat + 1, 4)
    offset = f"u - {melting_point}"
    # Each form has the left side of its equation, and the molten fraction as a function of z = offset / width.
    forms = {
        "Gaussian": (f"(1 + {latent_heat}*{_gaussian(offset, width)})*u_t", lambda z: special.erf(z) / 2),
        "window": (
            f"(1 + where(abs({offset}) < {width}, {latent_heat}/(2*{width}), 0))*u_t",
            lambda z: np.clip(z, -1, 1) / 2,
        ),
        "enthalpy": (f"dt(u + {latent_heat}*tanh(({offset})/{width})/2)", lambda z: np.tanh(z) / 2),
        "table": ("c(u)*u_t", lambda z: np.sign(z) * (1 - np.maximum(1 - np.abs(z), 0) ** 2) / 2),
    }
    kind = pick(rng, list(forms))
    storage, molten_fraction = forms[kind]
    keys = {}
    if kind == "table":
        peak = [
            [melting_point - width, 1],
            [melting_point, 1 + latent_heat / width],
            [melting_point + width, 1],
        ]
        keys["tables"] = {"c": [[-1, 1], *peak, [2, 1]]}

    def enthalpy(u: Array) -> Array:
        return u + latent_heat * molten_fraction((u - melting_point) / width)

    def truth(points: Array) -> Array:
        target = enthalpy(0.0) + power * points[:, 0]
        temperature = np.zeros(len(points))
        for step in 0.5 ** np.arange(_BISECTIONS):
            temperature += step * (enthalpy(temperature + step) <= target)
        return temperature

    problem = make_problem("t", f"{storage} = {power}", "u = 0 at t = 0", **keys)
    return Case(f"latent heat: {kind}", problem, draw_tol(rng, 6), truth)


def _melting_front(rng: Rng) -> Case:
    """Draw a travelling wave of H(u)_t = u_xx, where the heat capacity H' is large in a melting range.

    With z = speed (x + speed t - lead), the wave obeys du/dz = H(u). So H is exponential in z in each phase.
    """
    speed, lead = uniform(rng, 0.5, 1), uniform(rng, 0.8, 1)
    width, latent_heat = log_uniform(rng, -1.3, -0.7), log_uniform(rng, -1, 0)
    define = {
        "C": f"1 + {latent_heat}/{width}",
        "z": f"{speed}*(x + {speed}*t - {lead})",
        "z1": f"log(1 + C*{width})/C",
        "g": f"where(z < 0, exp(z), where(z < z1, 1 + (exp(C*z) - 1)/C, (1 + C*{width})*exp(z - z1) - {latent_heat}))",
    }
    equation = f"where(1 < u < 1 + {width}, C, 1)*u_t = u_xx"
    problem = make_problem("xt", equation, "u = g on boundary or t = 0", "g", define=define)
    return Case("latent heat: front", problem, draw_tol(rng, 3))


def _thermostat(rng: Rng) -> Case:
    """Draw an insulated rod whose uniform heating changes when a sensor reaches a set point.

    The field is its mean plus a decaying cosine. The reading rises all the time, so the heater switches once.
    """
    first_power, second_power = uniform(rng, 1, 3), log_uniform(rng, -1, 1)
    set_point, x0 = uniform(rng, 0.1, 0.7, 3), uniform(rng, 0.6, 1)
    sensors = {"average(u)": 0.0, f"value(u at x = {x0})": np.cos(np.pi * x0), "u": 0.0}
    sensor = pick(rng, list(sensors))
    # A heater that reads the local temperature switches everywhere at once only if the rod is uniform.
    amplitude = 0.0 if sensor == "u" else uniform(rng, 0.2, 1)

    def excess(time: float) -> float:
        return first_power * time + amplitude * sensors[sensor] * np.exp(-(np.pi**2) * time) - set_point

    switch_time = optimize.brentq(excess, 0, 2, xtol=1e-15)
    mean = f"{first_power}*min(t, {switch_time!r}) + {second_power}*max(t - {switch_time!r}, 0)"
    problem = make_problem(
        "xt",
        f"u_t = u_xx + where({sensor} < {set_point}, {first_power}, {second_power})",
        ["u_x = 0 on boundary", f"u = {amplitude}*cos(pi*x) at t = 0"],
        f"{mean} + {amplitude}*cos(pi*x)*exp(-pi^2*t)",
    )
    return Case(f"thermostat: {sensor.partition('(')[0]}", problem, draw_tol(rng, 6))


def _shape_named_i(rng: Rng) -> Case:
    """Draw a real problem around a disc named i, which is a hole, a material or the place of an output."""
    x0, y0, radius = uniform(rng, 0.4, 0.6), uniform(rng, 0.4, 0.6), uniform(rng, 0.1, 0.3)
    contrast = log_uniform(rng, -1, 1)
    kind = pick(rng, ["hole", "material", "output"])
    squared = f"((x - {x0})^2 + (y - {y0})^2)"
    keys = {"shapes": {"i": {"ball": {"center": [x0, y0], "radius": radius}}}}
    output = None
    if kind == "material":
        outside = f"1 + {contrast} + (1 - {contrast})*{radius}^2/{squared}"
        exact = f"(x - {x0})*where({squared} < {radius}^2, 2, {outside})"
        equation = f"div(where(inside(i), {contrast}, 1)*grad(u)) = 0"
        conditions = [f"u = {exact} on boundary"]
    else:
        exact = f"1 + {contrast}*log({squared}/{radius}^2)"
        equation = "lap(u) = 0"
        conditions = ["u = 1 on i", f"u = {exact} on rest"]
        keys["geometry"] = "domain - i"
    if kind == "output":
        keys["outputs"] = {"number": "integral(dn(u) on i)"}
        output = -4 * np.pi * contrast
    problem = make_problem("xy", equation, conditions, exact, **keys)
    return Case(f"shape named i: {kind}", problem, draw_tol(rng, 6), output=output)
