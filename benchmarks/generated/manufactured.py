"""This family has one field, and follows the method of manufactured solutions.

A solution is drawn first, and the source term and boundary data follow from it. Each draw varies the operator,
dimension, shape, kind of solution, units and tolerance independently.

The parameters O and L are the origin and unit of length, S is the unit of time, and B and A are the offset and
amplitude of the field. So u = B + A g, where g is of order one. Capital coordinates are scaled to [0, 1].
"""

from __future__ import annotations

from typing import Any

from benchmarks.generated.case import Case, Rng, Spec, draw_tol, pick


def _profile(rng: Rng, kind: str, names: list[str]) -> str:
    """Return the formula of a function of order one, in the named coordinates, which run over [0, 1]."""
    dim = len(names)
    max_wavenumber = {1: 40, 2: 14, 3: 5}.get(dim, 1.5 / dim**0.5)
    waves = [
        " + ".join(f"{rng.uniform(-max_wavenumber, max_wavenumber):.3f}*{name}" for name in names)
        for _ in range(2)
    ]
    smooth = f"sin({names[0]} + 2*{names[-1]} + {rng.uniform(0, 6):.3f})"
    distance_squared = " + ".join(f"({name} - {rng.uniform(0.2, 0.8):.3f})^2" for name in names)
    width = 10 ** rng.uniform(*{1: (-4, -1.5), 2: (-2.2, -1.2)}.get(dim, (-1.1, -0.8)))
    return {
        "waves": f"sin({waves[0]}) + 0.5*cos({waves[1]} + 1)",
        "pole": f"0.2/({10 ** rng.uniform(-1.5 if dim < 3 else -0.5, 0):.3f} + {distance_squared})",
        "layer": f"exp(({names[0]} - 1)/{width:.3g})*(1 + {names[-1]}/2) + {smooth}",
        "front": f"tanh(({names[0]} - {rng.uniform(0.3, 0.7):.3f} + {0.2 * (dim == 2) * rng.random():.2f}*{names[-1]})/{2 * width:.3g})",
        "bump": f"exp(-({distance_squared})/{width**2 * 4:.3g}) + {smooth}/2",
        "corner": f"({' + '.join(f'{name}^2' for name in names[:2])})^{rng.uniform(0.7, 1.4):.2f} + {smooth}",
    }[kind]


def _operators(rng: Rng, space: list[str], has_time: bool) -> dict[str, str]:
    """Return dimensionless differential operators by name. In their formulas, `@` stands for the scaled field."""
    diffusion, first_derivative = "L^2*lap(@)", f"L*d{space[0]}(@)"
    if has_time:
        return {
            "heat": f"S*dt(@) - {10 ** rng.uniform(-2, 0):.3g}*{diffusion}",
            "burgers": f"S*dt(@) + @*{first_derivative} - 0.1*{diffusion}",
            "reaction": f"S*dt(@) - 0.1*{diffusion} + @^3 - @",
            "wave": f"S^2*dt(dt(@)) - {diffusion}",
        }
    operators = {
        "poisson": f"-{diffusion}",
        "helmholtz": f"-{diffusion} - {rng.uniform(2, 8):.2f}*@",
        "convection": f"-{10 ** rng.uniform(-2, 0):.3g}*{diffusion} + {first_derivative} + @",
        "variable": f"-L^2*div(exp(2*sin(3*{space[0].upper()}))*grad(@))",
        "cubic": f"-{diffusion} + @^3",
        "quasilinear": "-L^2*div((1 + @^2/4)*grad(@))",
    }
    return operators | ({"plate": f"L^2*lap({diffusion}) + @"} if len(space) <= 2 else {})


def _shape(rng: Rng, kind: str, dim: int) -> dict[str, Any]:
    """Return the keys of a problem that give its domain this kind of shape. A box needs none."""

    def at(*values: float) -> list[str]:
        return [f"O + {value:.3f}*L" for value in values]

    if kind == "ball":
        return {
            "shapes": {"part": {"ball": {"center": at(*[0.5] * dim), "radius": "L/2"}}},
            "geometry": "part",
        }
    if kind == "hole":
        hole = {"center": at(*rng.uniform(0.4, 0.6, dim)), "radius": f"{rng.uniform(0.1, 0.25):.3f}*L"}
        return {"shapes": {"part": {"ball": hole}}, "geometry": "domain - part"}
    if kind == "polygon":
        corners = [
            at(0, 0),
            at(1, rng.uniform(0, 0.3)),
            at(rng.uniform(0.6, 1), 1),
            at(rng.uniform(0, 0.3), 0.8),
        ]
        return {"shapes": {"part": {"polygon": corners}}, "geometry": "part"}
    if kind == "notch":
        return {"shapes": {"part": {"box": {"x": at(0.6, 1), "y": at(0.5, 1)}}}, "geometry": "domain - part"}
    return {}


def draw(rng: Rng) -> Case:
    layouts = [(1, False)] * 3 + [(2, False)] * 7 + [(1, True)] * 4 + [(3, False), (2, True), (5, False)]
    dim, has_time = pick(rng, layouts)
    space = list("xyzpq")[:dim]
    names = space + ["t"] * has_time
    operator, formula = pick(rng, list(_operators(rng, space, has_time).items()))
    kinds = ["waves", "waves", "pole", "layer", "front", "bump"] + ["corner"] * (
        len(names) == dim == 2 and operator != "plate"
    )
    kind = pick(rng, kinds if dim < 4 else ["waves"])
    shape = pick(
        rng,
        {2: ["box", "box", "ball", "hole", "polygon", "notch"], 3: ["box", "ball"]}.get(dim, ["box"])
        if not has_time
        else ["box"],
    )
    length, size = 10.0 ** rng.integers(-3, 4), 10.0 ** rng.integers(-6, 7)
    parameters = {
        "L": length,
        "O": length * pick(rng, [0, 0, -0.5, 100]),
        "S": 10.0 ** rng.integers(-2, 3),
        "A": size,
        "B": size * pick(rng, [0, 0, 300]),
    }
    define = {name.upper(): f"({name} - O)/L" for name in space} | ({"T": "t/S"} if has_time else {})
    define |= {"g": _profile(rng, kind, [name.upper() for name in names]), "w": "(u - B)/A"}
    robin = operator not in ("plate", "wave", "helmholtz") and rng.random() < 0.3
    # A flux that leaves out the conductivity would allow further solutions.
    flux = "(1 + @^2/4)*L*dn(@) + 2*@" if operator == "quasilinear" else "L*dn(@) + 2*@"
    conditions = [
        f"{flux.replace('@', 'w')} = {flux.replace('@', 'g')} on boundary"
        if robin
        else "u = B + A*g on boundary"
    ]
    conditions += ["dn(w) = dn(g) on boundary"] * (operator == "plate") + ["u = B + A*g at t = 0"] * has_time
    conditions += ["dt(w) = dt(g) at t = 0"] * (operator == "wave")
    tol = draw_tol(rng, {1: 10, 2: 8}.get(len(names), 5))
    problem = Spec(
        domain={name: ["O", "O + L"] for name in space} | ({"t": [0, "S"]} if has_time else {}),
        fields=["u"],
        parameters=parameters,
        define=define,
        equations=[f"{formula.replace('@', 'w')} = {formula.replace('@', 'g')}"],
        conditions=conditions,
        exact={"u": "B + A*g"},
        **_shape(rng, shape, dim),
    )
    return Case(f"{operator} {dim}d{'+t' * has_time} {shape} {kind}{' robin' * robin}", problem, tol)
