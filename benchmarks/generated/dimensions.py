"""This family has five to fourteen dimensions, and solutions that vary in every direction."""

from __future__ import annotations

import numpy as np

from benchmarks.generated.case import Case, Rng, Spec, draw_tol, pick

_KINDS = (
    "product",
    "pairs",
    "radial",
    "ridge",
    "peak",
    "product and pairs",
    "diffusion",
    "hidden bump",
    "family",
)


def draw(rng: Rng) -> Case:
    """Draw a solution g, an operator and a boundary condition. The source and the boundary data follow from g."""
    kind, dim, tol = pick(rng, _KINDS), int(rng.integers(5, 15)), draw_tol(rng, 4)
    a, b = rng.uniform(0.5, 2, 2).round(2)
    if kind == "family":
        return Case(f"{kind} of {dim}", _family(dim, a), tol)
    if kind == "diffusion":
        return Case(f"{kind} in {dim}-D", _diffusion(dim, a, b, rng), tol)
    pairs = " + ".join(
        f"({rng.normal():.2f})*sin({a}*x{first + 1} + x{first + 1}*x{second + 1} + {b})"
        for first, second in (rng.choice(dim, 2, replace=False) for _ in range(dim // 2))
    )
    is_ball = kind in ("pairs", "radial", "ridge") and rng.random() < 0.5
    exact = {
        "product": f"prod(sin({a}*x + {b}) + {pick(rng, [0, 0.5, 2])})",
        "pairs": f"(1 - sum(x^2))*({pairs})" if is_ball else pairs,
        "radial": pick(rng, [f"log({a} + sum(x^2))", f"cos({b}*sum(x^2))", f"1/sqrt({b} + sum(x^2))"]),
        "ridge": f"sin({a}*sum(x)/sqrt(dim) + {b})",
        "peak": f"exp(-{2 * a}*sum((x - {b / 5:.2f})^2))",
        "product and pairs": f"prod(1 + 0.4*sin({a}*x + {b})) + {pairs}",
        "hidden bump": f"sum(x^2) + 1e3*exp(-{10 * a}*sum((x - {b / 5:.2f})^2))",
    }[kind]
    operator = pick(rng, ["-lap({0})", "-lap({0}) + {0}^3", "{0} - div((1 + x1^2)*grad({0}))"])
    boundary_operator = pick(rng, ["{0}", "{0}", "dn({0}) + {0}"])
    ball = {"shapes": {"unit": {"ball": {"center": [0] * dim, "radius": 1}}}, "geometry": "unit"}
    problem = Spec(
        dim=dim,
        domain={"x": [-1, 1]},
        fields="u",
        define={"g": exact},
        equations=f"{operator.format('u')} = {operator.format('g')}",
        conditions=f"{boundary_operator.format('u')} = {boundary_operator.format('g')} on boundary",
        exact={"u": "g"},
        **(ball if is_ball else {}),
    )
    return Case(f"{kind} in a {dim}-D {'ball' if is_ball else 'box'}", problem, tol)


def _diffusion(dim: int, a: float, b: float, rng: Rng) -> Spec:
    """Draw a heat equation whose solution is a product of decaying cosines, or a spreading Gaussian."""
    initial_value, exact, boundary_condition = pick(
        rng,
        [
            (
                f"prod(1 + {a / 3:.2f}*cos(pi*x))",
                f"prod(1 + {a / 3:.2f}*cos(pi*x)*exp(-pi^2*t))",
                "dn(u) = 0",
            ),
            ("g", f"exp(-sum((x - {a / 4})^2)/(4*t + {b}))/(4*t + {b})^(dim/2)", "u = g"),
        ],
    )
    return Spec(
        dim=dim,
        domain={"x": [0, 1], "t": [0, 0.15]},
        fields="u",
        define={"g": exact},
        equations="u_t = lap(u)",
        conditions=[f"u = {initial_value} at t = 0", f"{boundary_condition} on boundary"],
        exact={"u": "g"},
    )


def _family(count: int, rate: float) -> Spec:
    """Return a cooling fin with `count` varying parameters, which set its heat loss and its tip's temperature."""
    loss = " + ".join(f"p{index}/{index**2}" for index in np.arange(1, count + 1))
    return Spec(
        domain={"x": [0, 1]},
        vary={f"p{index}": [0, 1] for index in range(1, count + 1)},
        fields="u",
        define={"m": f"{rate} + {loss}"},
        equations="u_xx = m^2*u",
        conditions=["u = 1 on x = 0", "u = p2*p3 on x = 1"],
        exact={"u": "(sinh(m*(1 - x)) + p2*p3*sinh(m*x))/sinh(m)"},
    )
