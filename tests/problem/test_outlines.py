from pathlib import Path

import numpy as np
import pytest
import shapely

from rfpinn import InputError
from rfpinn.tables.outlines import read_outline
from rfpinn.tables.table import TableFile

# A lens between two parabolas. Its polygon's area is the trapezoidal rule's.
X = np.linspace(0, 1, 11)
UPPER, LOWER = np.column_stack([X, 0.4 * X * (1 - X)]), np.column_stack([X, -0.2 * X * (1 - X)])
AREA = 0.6 * (1 / 6 - 0.1**2 / 6)


def lines(points):
    return "".join(f"  {x:.5f}\t{y: .5f}\n" for x, y in points)


def outline(text):
    Path("outline.dat").write_text(text)
    return np.column_stack(list(read_outline(TableFile(Path("outline.dat")), "xy").columns.values()))


SELIG = lines(UPPER[::-1]) + lines(LOWER[1:])


@pytest.mark.parametrize(
    "title", ["", "NACA 2412\n", "CLARK Y\n", "X 1 Y\n", "E387  (9.06%)\nsmoothed\n", "2032c\n"]
)
@pytest.mark.parametrize(
    "body",
    [
        SELIG,
        SELIG + "\nDigitised from a drawing, 1998\n",
        f" 11.  11.\n\n{lines(UPPER)}\n{lines(LOWER)}",
        lines(UPPER) + lines(LOWER),
        "x y\n" + SELIG,
    ],
    ids=["Selig", "closing remark", "Lednicer", "Lednicer without counts", "header"],
)
def test_an_airfoil_is_the_same_in_every_layout(title, body):
    polygon = shapely.Polygon(outline(title + body))
    assert polygon.is_valid and polygon.area == pytest.approx(AREA)


def test_whole_numbers_at_the_start_are_not_always_counts():
    assert outline("3 3\n0 2\n0 1\n0 0\n1 0\n2 0\n3 0\n")[0].tolist() == [3, 3]


def test_sides_that_cross_at_a_thin_edge_lose_only_a_sliver():
    polygon = shapely.Polygon(outline("0 0\n0.5 0.1\n1 -0.0001\n1 0.0001\n0.5 -0.1\n"))
    assert polygon.is_valid and polygon.area == pytest.approx(0.1, rel=2e-3)


@pytest.mark.parametrize(
    ("text", "place"), [("O,0\n1,2\n", "line 1, column 'x'"), ("0 0\n1 ......\n1 1\n", "line 2")]
)
def test_a_damaged_row_is_not_taken_for_a_title_or_a_remark(text, place):
    with pytest.raises(InputError, match=place):
        outline(text)
