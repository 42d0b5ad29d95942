"""A change of units, of order, or of an equation's sign or factor changes neither the eigenvalues nor the verdict.

Each problem is written in plain units, with the derivatives as `dx(...)` and so on. `disguised` rewrites it.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.special import jn_zeros

import rfpinn

TOL = 1e-5
PI = np.pi
FREE_BEAM_ROOTS = np.array([4.730040744862704, 7.853204624095838])


@dataclass
class Plain:
    domain: dict
    fields: str
    equations: list
    conditions: list
    """Each condition is a formula that vanishes, and a place in which L stands for the unit of length."""
    values: list
    near: float = 0.0
    more: dict = field(default_factory=dict)


def timoshenko_values(shear, inertia, count):
    """Return the lowest ω² of a simply supported Timoshenko beam, from the quadratic for each sine."""
    squares = (PI * np.arange(1, count + 1)) ** 2
    return [min(np.roots([inertia, -(k2 + shear + inertia * shear * k2), shear * k2**2])) for k2 in squares]


LINE = {"x": 1}
SQUARE = {"x": 1, "y": 1}
HELD = [("u", "boundary")]
FREE_ENDS = [("dx(dx(u))", "boundary"), ("dx(dx(dx(u)))", "boundary")]
BEAM = ["dx(dx(dx(dx(u)))) - E*u"]

PROBLEMS = {
    "free beam": Plain(LINE, "u", BEAM, FREE_ENDS, [0, 0, *FREE_BEAM_ROOTS**4]),
    "rigid motions only": Plain(LINE, "u", BEAM, FREE_ENDS, [0, 0]),
    "free beam from above": Plain(LINE, "u", BEAM, FREE_ENDS, [FREE_BEAM_ROOTS[0] ** 4, 0, 0], near=400),
    "ring": Plain(LINE, "u", ["dx(dx(u)) + E*u"], [(None, "periodic in x")], [0, 4 * PI**2, 4 * PI**2]),
    "hydrogen": Plain(
        {"r": 80},
        "u",
        ["lap(u)/2 + u/r + E*u"],
        [("u", "boundary")],
        [-1 / 2, -1 / 8],
        near=-0.7,
        more={"coordinates": "spherical"},
    ),
    "lossy rod": Plain(
        {"r": 1},
        "u",
        ["lap(u) + E*(1 + 1e-6*i)*u"],
        HELD,
        jn_zeros(0, 2) ** 2 / (1 + 1e-6j),
        more={"coordinates": "cylindrical"},
    ),
    "waveguide": Plain(
        LINE, "u", ["dx(dx(u)) + 1e6*u - E*u"], HELD, 1e6 - PI**2 * np.array([1, 4]), near=1e6
    ),
    "buckling": Plain(
        LINE, "u", ["dx(dx(dx(dx(u)))) + E*dx(dx(u))"], [*HELD, ("dx(u)", "boundary")], [4 * PI**2]
    ),
    "tip mass": Plain(
        LINE,
        "u",
        ["dx(dx(u)) + E*u"],
        [("u", "x = 0"), ("dx(u) - E*u", "x = L")],
        np.array([0.8603335890193798, 3.4256184594817283]) ** 2,
    ),
    "Timoshenko beam": Plain(
        LINE,
        "uv",
        ["300*(dx(dx(u)) - dx(v)) + E*u", "dx(dx(v)) + 300*(dx(u) - v) + 1e-3*E*v"],
        [*HELD, ("dx(v)", "boundary")],
        timoshenko_values(300, 1e-3, 2),
    ),
    "damped string": Plain(
        LINE, "uv", ["v - E*u", "dx(dx(u)) - 0.2*v - E*v"], HELD, np.roots([1, 0.2, PI**2])
    ),
    "insulated square": Plain(SQUARE, "u", ["lap(u) + E*u"], [("dn(u)", "boundary")], [0, PI**2, PI**2]),
    "Stokes flow": Plain(
        SQUARE,
        "uvp",
        ["lap(u) - dx(p) + E*u", "lap(v) - dy(p) + E*v", "dx(u) + dy(v)"],
        [(None, "periodic in x"), *((name, f"y = {side}") for name in "uv" for side in "0L")],
        [PI**2],
    ),
    "free elastic square": Plain(
        SQUARE,
        "uv",
        ["dx(2*dx(u)) + dy(dy(u) + dx(v)) + E*u", "dx(dy(u) + dx(v)) + dy(2*dy(v)) + E*v"],
        [(f"2*n{a}*d{a}({name}) + n{b}*(dy(u) + dx(v))", "boundary") for name, a, b in ("uxy", "vyx")],
        [0, 0, 0],
    ),
    "hinged plate": Plain(SQUARE, "u", ["lap(lap(u)) - E*u"], [*HELD, ("lap(u)", "boundary")], [4 * PI**4]),
    "Steklov": Plain(
        SQUARE,
        "u",
        ["lap(u)"],
        [("dx(u)", "x = 0"), ("dx(u)", "x = L"), ("dy(u)", "y = 0"), ("dy(u) - E*u", "y = L")],
        [0, PI * np.tanh(PI)],
    ),
}


def disguised(plain, rng, decades=30):
    """Return the arguments of the problem in random units and order, and the unit of its eigenvalue."""

    def random_unit():
        return float(10 ** rng.uniform(-decades, decades))

    length = random_unit()
    eigenvalue = random_unit()
    replacements = {name: f"({name}/{random_unit()!r})" for name in plain.fields}
    replacements |= {name: f"({name}/{length!r})" for name in plain.domain}
    replacements |= {name: f"{length!r}*{name}" for name in ("dx", "dy", "dn")}
    replacements |= {"lap": f"{length**2!r}*lap", "E": f"(E/{eigenvalue!r})"}

    def rewritten(formula):
        text = re.sub(r"\b[A-Za-z]+\b", lambda word: replacements.get(word[0], word[0]), formula)
        return f"{float(rng.choice([-1, 1])) * random_unit()!r}*({text}) = 0"

    def shuffled(entries):
        return [entries[index] for index in rng.permutation(len(entries))]

    conditions = [
        place if formula is None else f"{rewritten(formula)} on {place.replace('L', repr(length))}"
        for formula, place in plain.conditions
    ]
    arguments = {
        "domain": {name: [0, extent * length] for name, extent in plain.domain.items()},
        "fields": shuffled(plain.fields),
        "eigenvalues": {"name": "E", "count": len(plain.values), "near": plain.near * eigenvalue},
        "equations": shuffled([rewritten(formula) for formula in plain.equations]),
        "conditions": shuffled(conditions),
    }
    return arguments | plain.more, eigenvalue


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_eigenvalues_do_not_depend_on_how_the_problem_is_written(name, seed):
    plain = PROBLEMS[name]
    arguments, unit = disguised(plain, np.random.default_rng([seed, *name.encode()]))
    result = rfpinn.solve(rfpinn.Problem(**arguments), TOL).result
    values = np.array([each["value"] for each in result.eigenvalues]) / unit
    assert not result.warnings
    assert np.sort(values.real) == pytest.approx(np.sort(np.real(plain.values)), rel=TOL, abs=0)
    assert np.sort(values.imag) == pytest.approx(np.sort(np.imag(plain.values)), rel=TOL, abs=0)
