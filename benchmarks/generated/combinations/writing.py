"""This module writes a `Model` as the entries of a problem file, in the model's units."""

from __future__ import annotations

from benchmarks.generated.case import Spec
from benchmarks.generated.combinations.answers import driven_wavenumber
from benchmarks.generated.combinations.model import (
    ONE,
    POISSON_RATIO,
    ZERO,
    End,
    Model,
    constant,
    number_text,
)


def write(model: Model) -> Spec:
    """Return the spec of the model's problem, without outputs."""
    units = model.units
    spec = Spec(domain=_domain(model))
    if model.layout in ("cylindrical", "spherical"):
        spec["coordinates"] = model.layout
    if model.layout == "disc":
        body = {"ball": {"center": [0, 0], "radius": model.length_text(1)}}
        spec |= {"shapes": {"body": body, **model.shapes}, "geometry": "body"}
    spec["fields"] = ["u"]
    if model.varied:
        spec["vary"] = {"p": [limit * units.eigenvalue for limit in model.varied]}
    if model.eigenvalue_count:
        near = model.near * units.eigenvalue
        spec["eigenvalues"] = {"name": "E", "count": model.eigenvalue_count, "near": near}
    if model.tables:
        spec["tables"] = model.tables
    spec["define"] = {"k": (constant(units.stiffness) * model.stiffness).text}
    if model.inner is not ONE:
        spec["define"]["b"] = model.inner.text
    return spec | {"equations": [_equation(model)], "conditions": _conditions(model)}


def _domain(model: Model) -> dict[str, list[str]]:
    if model.layout == "disc":
        return {name: [model.length_text(-1), model.length_text(1)] for name in "xy"}
    domain = {model.coordinate: [model.length_text(model.start), model.length_text(model.end)]}
    if model.transverse:
        is_angle = model.transverse.name == "theta"
        domain[model.transverse.name] = [
            "0",
            "2*pi" if is_angle else model.length_text(model.transverse.width),
        ]
    if model.history:
        domain["t"] = ["0", number_text(model.units.time)]
    return domain


def _product(*factors: str) -> str:
    return "*".join(factor for factor in factors if factor != "1") or "1"


def _data_factor(model: Model) -> str:
    """Return the factor that gives the loads and the boundary data their course across the domain and in time."""
    across = "1"
    if transverse := model.transverse:
        angle = f"{driven_wavenumber(model) / model.transverse_unit!r}*{transverse.name}"
        across = f"sin({angle})" if transverse.sides == "fixed" else f"cos({angle} - {transverse.phase})"
    return _product(across, model.history.text if model.history else "1")


def _potential(model: Model) -> str:
    return "u" if model.inner is ONE else "b*u"


def _operator(model: Model) -> str:
    """Return the term a A(b u), written as a textbook would write it."""
    potential = _potential(model)
    is_uniform = not model.stiffness.breakpoints
    if model.layout == "oscillator":
        term = "k*u_tt" if is_uniform else "dt(k*u_t)"
    elif model.order == 2:
        term = f"k*lap({potential})" if is_uniform else f"div(k*grad({potential}))"
    elif model.layout == "line" and model.transverse is None:
        term = "k*u_xxxx" if is_uniform else "diff(k*u_xx, x, 2)"
    else:
        term = "k*lap(lap(u))" if is_uniform else "lap(k*lap(u))"
    return "-" * (model.order == 2) + _product(model.outer.text, term)


def _equation(model: Model) -> str:
    units = model.units
    reaction_unit = units.stiffness / units.length**model.order
    left = [_operator(model)]
    if model.reaction is not ZERO:
        left.append(_product(number_text(reaction_unit), model.reaction.text, "u"))
    if model.history:
        order = model.history.order
        left.append(
            _product(number_text(reaction_unit * units.time**order), model.mass.text, "u_" + "t" * order)
        )
    mass = _product(number_text(reaction_unit / units.eigenvalue), model.mass.text)
    if model.varied:
        left.append(_product("p", mass, "u"))

    load_unit = reaction_unit * units.field
    right = []
    if model.eigenvalue_count:
        right.append(_product("E", mass, "u"))
    if model.load is not ZERO:
        right.append(_product(number_text(load_unit), model.load.text, _data_factor(model)))
    for position, strength in model.sources:
        offsets = [f"{model.coordinate} - {model.length_text(position)}"]
        if model.source_height is not None:
            offsets.append(f"{model.transverse.name} - {model.length_text(model.source_height)}")
        size = number_text(strength * load_unit * units.length ** len(offsets))
        right.append(
            _product(size, f"delta({', '.join(offsets)})", model.history.text if model.history else "1")
        )
    return f"{' + '.join(left)} = {' + '.join(right) or 0}"


def _end_equations(model: Model, end: End) -> list[str]:
    """Return the conditions at one end, without their place."""
    units = model.units
    flux_unit = units.stiffness / units.length

    def datum(unit: float) -> str:
        return _product(number_text(end.datum * unit), _data_factor(model)) if end.datum else "0"

    if end.kind == "flux":
        transfer = f" + {number_text(end.transfer * flux_unit)}*u" if end.transfer else ""
        return [f"k*dn({_potential(model)}){transfer} = {datum(flux_unit * units.field)}"]
    if end.kind == "free" and model.transverse:
        return [f"u_xx + {POISSON_RATIO}*u_yy = 0", f"u_xxx + {2 - POISSON_RATIO}*u_xyy = 0"]
    value = f"u = {datum(units.field)}"
    return {
        "value": [value],
        "initial": [value, "u_t = 0"],
        "clamped": [value, "dn(u) = 0"],
        "hinged": [value, "lap(u) = 0"],
        "free": ["u_xx = u_xxx = 0"],
        "axis": [],
        "open": [],
    }[end.kind]


def _conditions(model: Model) -> list[str]:
    conditions = [] if model.ends else [f"periodic in {model.coordinate}"]
    for end, position in zip(model.ends, (model.start, model.end), strict=False):
        place = (
            "boundary" if model.layout == "disc" else f"{model.coordinate} = {model.length_text(position)}"
        )
        conditions += [f"{equation} on {place}" for equation in _end_equations(model, end)]
    conditions += [f"u = 0 on {model.coordinate} = {model.length_text(point)}" for point in model.supports]
    if transverse := model.transverse:
        name = transverse.name
        sides = f"{name} = 0 or {name} = {model.length_text(transverse.width)}"
        fixed = "u = 0" if model.order == 2 else f"u = u_{name}{name} = 0"
        choices = {"periodic": f"periodic in {name}", "fixed": f"{fixed} on {sides}"}
        conditions.append(choices.get(transverse.sides, f"dn(u) = 0 on {sides}"))
    if model.history:
        conditions += ["u = 0 at t = 0", "u_t = 0 at t = 0"][: model.history.order]
    return conditions
