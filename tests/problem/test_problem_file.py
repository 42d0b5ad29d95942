import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from rfpinn import InputError, Problem

CLEAN = """domain: {x: [0, 1], y: [0, atan2(1, 1)]}
fields: [u]
parameters: {κ: 1e-3, no: max(2, κ), on_time: 3}
equations:
  - -κ*lap(u) = no
conditions:
  - u = 0 on boundary
"""


def read(text, encoding="utf-8"):
    Path("p.yaml").write_bytes(text.encode(encoding))
    return Problem.from_file("p.yaml")


def test_yaml_traps_are_read_as_meant():
    problem = read(CLEAN)
    assert dict(problem.parameters) == {"κ": 1e-3, "no": 2, "on_time": 3}
    assert problem.region.hi[1] == pytest.approx(np.pi / 4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_typography_give_the_same_problem(encoding, newline):
    saved = (
        CLEAN.replace("-κ", "\u2212κ")
        .replace("1e-3", "1e\u22123")
        .replace(" = ", "\u00a0= ")
        .replace("\n", newline)
    )
    assert read(saved, encoding).equations == read(CLEAN).equations


def test_a_legacy_code_page_is_read():
    assert read("# température\n" + CLEAN.replace("κ", "µ"), "cp1252").equations == read(CLEAN).equations


def test_an_error_gives_the_file_the_line_a_mark_and_a_suggestion():
    with pytest.raises(InputError) as caught:
        read(CLEAN.replace("= no", "= on_tim"))
    head, line, mark = str(caught.value).splitlines()
    assert head == "p.yaml, line 5: unknown name 'on_tim'; did you mean 'on_time'?"
    assert line[mark.index("^") :] == "on_tim" and mark.strip() == "^" * 6


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fields: [u]", "fields: [u]\nfields: [v]", "line 3: the key 'fields' is given twice"),
        ("conditions:", "conditons:", "unknown key 'conditons'.*did you mean 'conditions'"),
        ("fields: [u]\n", "", "'fields' is missing"),
        ("fields: [u]", "fields: [u, v]", "2 field.* need as many equations"),
        ("fields: [u]", "fields: [x]", "'x' is declared twice"),
        ("fields: [u]", "fields: [u]\ndefine: {a: b + 1, b: a}", "circular definition"),
        ("fields: [u]", "fields: [u]\nunknowns: {k: 1}", "'k' appears in no equation"),
        ("fields: [u]", "fields: !!python/object/apply:os.getcwd []", "tags are not allowed"),
        (
            "fields: [u]",
            "fields: [u]\nshapes: {a: {ball: {center: [0, 0], radius: 9}}}\ngeometry: domain - a",
            "geometry is empty",
        ),
        ("fields: [u]", "fields: [u]\nshapes: {a: {polygon: [[0, 0], [1, 1], [1, 0], [0, 1]]}}", "crosses"),
        ("x: [0, 1]", "x: [1, 0]", "reversed"),
        ("on_time: 3", "on_time: 1,5", "'5' has no value"),
        ("on_time: 3", "on_time: 2*x", "go under 'define'"),
        ("= no", "= log(x - 2)", "NaN or infinite at x = "),
        ("= no", "= u_t", "'t' does not spell a derivative"),
        ("= no", "= 2x", "write a product with"),
        ("= no", "= dn(u)", "only on the boundary"),
        ("= no", "= grad(u)", "this is a vector"),
        ("= no", "= (x < 1)", "a comparison is not a number"),
        ("= no", "= ${oc.env:HOME}", "no meaning in a formula"),
        ("= no", "= div(where(u < 1, 1, 2)*grad(u))", "a jump that moves"),
        ("= no", "= dx(where(x < 0.5, 1, 2))*u_x", "derivative of a jump"),
        ("on boundary", "on x = 2", "has no points"),
        ("on boundary", "on boundry", "did you mean 'boundary'"),
        ("on boundary", "on x = 0 and x = 1", "did you mean 'or'"),
        ("on boundary", "on boundary\n  - u = 1 on rest", "already name the whole boundary"),
        ("u = 0 on boundary", "dn(u) = 0 at x = 0.5 and y = 0.5", "uses the normal"),
        ("u = 0 on boundary", "u = 0", "expected 'on' and a place"),
        ("u = 0 on boundary", "periodic in z", "unknown coordinate 'z'"),
    ],
)
def test_each_mistake_is_named(old, new, message):
    with pytest.raises(InputError) as caught:
        read(CLEAN.replace(old, new))
    assert re.search(message, str(caught.value))


def test_parameters_and_dim_can_be_overridden(builtin):
    assert builtin("allen_cahn", parameters={"a": "2*m"}).parameters["a"] == 6
    assert builtin("poisson", dim=3).coordinates == ("x1", "x2", "x3")
    with pytest.raises(InputError, match="fixed at 2"):
        builtin("elliptic", dim=3)


def test_a_problem_is_immutable_and_survives_its_files(tmp_path):
    Path("outline.csv").write_text("0;0\n1;0\n0;0,5\n")
    Path("seen.csv").write_text("x,y,u\n0.1,0.1,3\n")
    problem = read(CLEAN + "shapes: {a: {polygon: outline.csv}}\ngeometry: a\nobservations: seen.csv\n")
    Path("outline.csv").unlink()
    for twin in (pickle.loads(pickle.dumps(problem)), Problem(**problem.to_dict())):
        assert twin.region.hi.tolist() == [1, 0.5]
        assert twin.observations[1].tolist() == [[3]]
    with pytest.raises(AttributeError):
        problem.fields = ("v",)


def test_rest_is_what_no_other_condition_names(make):
    conditions = [
        "u = 0 on y = 0 and x < 0.5",
        "u = 0 at t = 0",
        "u = 1 at x = 0 and y = 1",
        "periodic in x",
        "u = 2 on rest",
    ]
    problem = make("u_t = lap(u)", conditions, on="xyt")
    x, y, t = (
        problem.conditions[-1]
        .place[0]
        .sample(problem.region, 600, "sobol", np.random.default_rng(0))
        .points.T
    )
    assert ((y == 1) | (y == 0) & (x >= 0.5)).all()
    assert np.mean(y == 1) == pytest.approx(2 / 3, abs=0.05)
    assert t.max() > 0.9


@pytest.mark.parametrize("before", ["", "b: 1, "])
@pytest.mark.parametrize("key", ["a(x", "a(x, y", "a(x,y, t"])
def test_a_last_key_with_an_unclosed_bracket_is_marked(before, key):
    with pytest.raises(InputError) as caught:
        read(f"{CLEAN}unknowns: {{{before}{key}}}\n")
    head, line, mark = str(caught.value).splitlines()
    assert head.startswith("p.yaml, line 8: this key lacks a closing bracket")
    assert line[mark.index("^") : len(mark)] == key
