"""The entries of `shapes` and `geometry`, and the test `inside(shape)`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError, suggestion
from rfpinn.formula.calculus import COMPARISONS
from rfpinn.formula.expression import ZERO, Expr, apply, const, coord, given, leaves, reduce, substitute
from rfpinn.formula.grammar import Parser, parse_value
from rfpinn.formula.tokens import NAME, normal_name
from rfpinn.geometry import shapes
from rfpinn.geometry.region import Region
from rfpinn.geometry.rotated import Rotated, rotation
from rfpinn.geometry.shapes.box import Box
from rfpinn.problem.inequality import Inequality
from rfpinn.problem.level_sets import MOST_TILED, Distance
from rfpinn.problem.places import Clause
from rfpinn.problem.reader import Reader
from rfpinn.problem.recipes import parse_geometry

_FORMULA, _ROTATE = "formula", "rotate"


def read_region(reader: Reader, spec: Mapping[str, Any], span: tuple[float, float] | None) -> Region:
    varied = [reader.interval(each) for each in reader.varied.values()]
    if not reader.names:
        if spec.get("shapes") or spec.get("geometry"):
            reader.fail(spec.get("shapes") or spec["geometry"], "shapes need a spatial coordinate")
        return Region({}, None, span, varied)
    solids: dict[str, shapes.Shape] = {"domain": Box(*np.array(reader.ranges).T)}
    for key, entry in reader.named(spec.get("shapes"), "shapes").items():
        name = reader.new_name(key)
        if name in ("boundary", "rest", *solids):
            reader.fail(key, f"'{name}' already names a place; give the shape another name")
        solids[name] = _shape(reader, key, entry)
    region = Region(solids, parse_geometry(spec.get("geometry") or "domain", solids), span, varied)
    if not (region.lo < region.hi).all() or not len(
        Clause().sample(region, 64, "uniform", np.random.default_rng(0))
    ):
        reader.fail(spec.get("geometry"), "the geometry is empty")
    formulas = str([spec.get(key) for key in ("define", "equations", "conditions", "outputs", "guess")])
    words = list(map(normal_name, NAME.findall(formulas)))
    materials = {name for word, name in zip(words, words[1:], strict=False) if word == "inside"}
    for name in set(solids) - {"domain", *region.used, *materials}:
        reader.warnings.append(
            f"the shape '{name}' is not part of 'geometry', so it does not change the domain"
        )
    return region


def _shape(reader: Reader, key: str, entry: Any) -> shapes.Shape:
    known = sorted([*shapes.kinds(), _FORMULA])
    kinds = dict(reader.mapping(entry, [*known, _ROTATE]))
    turn = kinds.pop(_ROTATE, None)
    if len(kinds) != 1 or None in kinds.values():
        reader.fail(key, f"a shape is exactly one of {', '.join(known)}, with its sizes")
    ((kind, sizes),) = kinds.items()
    if isinstance(sizes, dict) and _ROTATE in sizes and _ROTATE not in reader.names and turn is None:
        sizes = dict(sizes)
        turn = sizes.pop(_ROTATE)
    if kind == "polygon" and reader.names_file(sizes):
        sizes = reader.rows(sizes, reader.names[:2]).tolist()
        reader.written.setdefault("shapes", {})[str(key)] = {kind: sizes} | (
            {} if turn is None else {_ROTATE: turn}
        )
    shape = _inequality(reader, sizes) if kind == _FORMULA else shapes.read_shape(kind, sizes, reader)
    if turn is None:
        return shape
    matrix, about = _turn(reader, turn, (shape.lo + shape.hi) / 2, isinstance(shape, Inequality))
    if not isinstance(shape, Inequality):
        return Rotated(shape, matrix, about)
    offsets = [coord(axis) - level for axis, level in enumerate(about)]
    back = {
        coord(axis): reduce("add", [each * factor for each, factor in zip(offsets, column, strict=True)])
        + about[axis]
        for axis, column in enumerate(matrix.T)
    }
    return _nonempty(reader, sizes, substitute(shape.test, back))


def _inequality(reader: Reader, entry: Any) -> Inequality:
    test, dim = parse_value(entry, reader.scope), len(reader.names)
    if isinstance(test, list) or test.op not in COMPARISONS:
        reader.fail(entry, "a shape's formula is an inequality of the coordinates, such as x^2 + y^4 < 1")
    if test.axes >> dim or test.has_jump or leaves([test], "normal") or leaves([test], "given"):
        reader.fail(
            entry, "a shape's formula takes the spatial coordinates alone, and no table, where or floor"
        )
    if dim > MOST_TILED:
        reader.fail(entry, f"a shape by a formula has at most {MOST_TILED} spatial coordinates")
    return _nonempty(reader, entry, test)


def _nonempty(reader: Reader, entry: Any, test: Expr) -> Inequality:
    shape = Inequality(test, Box(*np.array(reader.ranges).T))
    if shape.is_empty:
        reader.fail(entry, "this shape is empty: the inequality holds nowhere in the domain")
    return shape


def _turn(reader: Reader, entry: Any, middle: Array, is_formula: bool) -> tuple[Array, Array]:
    """The rotation, and its centre. The middle of a formula is known only roughly, so that turns about the origin."""
    dim = len(middle)
    if dim not in (2, 3):
        reader.fail(entry, "rotate needs two or three spatial coordinates")
    keys = ("angle", "about", "axis")[:dim]
    given = reader.mapping(entry if isinstance(entry, dict) else {"angle": entry}, keys, required=("angle",))
    if (
        isinstance(given["angle"], str)
        and {"pi", "π"} & set(NAME.findall(given["angle"]))
        and "180" not in given["angle"]
    ):
        reader.fail(given["angle"], "the angle is in degrees; multiply radians by 180/pi")
    axis = np.array(reader.numbers(given.get("axis") or [0, 0, 1], 3)) if dim == 3 else None
    if axis is not None and not axis.any():
        reader.fail(given["axis"], "the axis needs a direction, such as [0, 0, 1]")
    about = np.zeros(dim) if is_formula else middle
    if given.get("about") is not None:
        about = np.array(reader.numbers(given["about"], dim))
    return rotation(reader.number(given["angle"]), axis), about


def read_inside(region: Region, parser: Parser) -> Expr:
    name = parser.tokens.next().text
    if name not in region.shapes:
        raise InputError(
            f"inside takes the name of a shape, and '{name}' is none{suggestion(name, region.shapes)}"
        )
    shape, coordinates = region.shapes[name], list(map(coord, range(region.shape_dim)))
    if isinstance(shape, Inequality):
        return shape.test
    if not isinstance(shape, Box):
        return apply("le", given(Distance(shape, f"distance_from_{name}"), *coordinates), ZERO)
    ends = zip(shape.lo, coordinates, shape.hi, strict=True)
    return reduce(
        "and", [apply("and", apply("le", const(lo), x), apply("le", x, const(hi))) for lo, x, hi in ends]
    )
