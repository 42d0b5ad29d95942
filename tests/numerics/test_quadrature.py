import numpy as np
import pytest

from rfpinn.numerics.quadrature import Nodes, gauss_nodes_in_boxes, gauss_rule, tensor_gauss_rule


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_gauss_rule_is_exact_up_to_degree_2n_minus_1_and_no_further(count):
    rule = gauss_rule(count)
    errors = [abs(rule.weights @ rule.nodes**degree - 1 / (degree + 1)) for degree in range(2 * count + 1)]
    assert max(errors[:-1]) < 1e-15
    assert errors[-1] > 1e-7


def test_a_tensor_rule_has_its_own_order_along_each_axis():
    rule = tensor_gauss_rule((1, 3))
    x, y = rule.nodes.T
    assert rule.weights @ (x * y**5) == pytest.approx(1 / 12, rel=1e-14)
    assert x.tolist() == [0.5] * 3


def test_boxes_and_flat_boxes_are_integrated_and_sorted_by_owner():
    lo = np.array([[1.0, 0.0], [2.0, -1.0]])
    hi = np.array([[3.0, 1.0], [2.0, 2.0]])
    nodes = gauss_nodes_in_boxes(lo, hi, np.array([[2, 2], [5, 3]]), np.array([1, 0]))
    x, y = nodes.points.T
    assert nodes.owners.tolist() == [0] * 3 + [1] * 4
    assert np.bincount(nodes.owners, nodes.weights * x**3 * y**2) == pytest.approx([24, 20 / 3], rel=1e-14)


def test_no_boxes_give_no_nodes():
    corners = np.zeros((0, 3))
    assert gauss_nodes_in_boxes(
        corners, corners, corners.astype(int), np.zeros(0, dtype=int)
    ).points.shape == (0, 3)


def test_joined_nodes_have_normals_only_if_all_parts_do():
    points = np.eye(2)
    with_normals = Nodes.scattered(points, -points)
    assert Nodes.join([with_normals, with_normals]).normals.tolist() == (-points).tolist() * 2
    assert Nodes.join([with_normals, Nodes.scattered(points)]).normals is None
