"""Marking chooses the right elements, and the hp decision raises smooth ones and grades singular ones."""

from dataclasses import replace

import numpy as np
import pytest

from rfpinn.methods.elements.adaptivity.convergence import rounds_without_progress, stall_verdict
from rfpinn.methods.elements.adaptivity.indicators import ErrorIndicators, attribute_pollution
from rfpinn.methods.elements.adaptivity.layout import Layout
from rfpinn.methods.elements.adaptivity.marking import halved, mark, refine
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay, unweighted_modal_decay
from rfpinn.methods.elements.degrees import HpStrategy
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import interior_basis
from rfpinn.verify import causes
from tests.methods.shared import selected

OPTIONS = AdaptivityOptions()
STRATEGY = HpStrategy(dim=2, field_count=1, order=2)


@pytest.fixture(scope="module")
def square(make):
    """Return the unit square as one element of degree 6."""
    problem = make(["-lap(u) = 1"], ["u = 0 on boundary"])
    mesh = selected(problem, "elements").first.discretisation.initial_mesh
    return Layout(mesh, np.array([[6, 6]]))


def enriched_space(layout):
    return PolynomialSpace(layout.mesh, layout.enriched().degrees, (0,), False)


def indicators_of(function, layout):
    """Return the indicators of the projection of function(x, y) on the enriched space."""
    space = enriched_space(layout)
    basis = interior_basis(space)
    values = function(*basis.nodes.points.T)
    coefficients = DofMap(space, [Block(0.0, 1.0)]).project(basis, [values[None]])
    return ErrorIndicators.from_modal_decay(unweighted_modal_decay(space, coefficients))


def error_of(function, layout):
    return np.sqrt(indicators_of(function, layout).total.sum())


def refined_for(function, layout, gain, strategy=STRATEGY, in_time=False):
    """Refine once, with the aim of dividing the error by `gain`."""
    target = error_of(function, layout) / gain
    return refine(layout, indicators_of(function, layout), target, strategy, in_time)


def root_at_origin(x, y):
    return np.hypot(x, y) ** 0.5


def test_the_smallest_errors_are_spared_and_the_others_share_half_the_budget():
    squared_errors = np.array([[0.1, 8.0], [0.3, 2.0], [0.7, 0.2]])
    # 0.1 + 0.2 + 0.3 fits in half of the budget 2, and the other three have the goal 1/3 each.
    is_marked, excess = mark(squared_errors, np.sqrt(2), OPTIONS)
    assert is_marked.tolist() == [[False, True], [False, True], [True, False]]
    assert excess**2 == pytest.approx(np.array([[1, 24], [1, 6], [2.1, 1]]))


def test_errors_far_below_the_largest_wait_for_a_later_round():
    squared_errors = np.array([[1.0], [2e-3], [5e-4]])
    is_marked, excess = mark(squared_errors, 1e-12, OPTIONS)
    assert is_marked.ravel().tolist() == [True, True, False]
    assert excess.max() == pytest.approx(1e4)
    assert mark(squared_errors, 1e-12, replace(OPTIONS, marking_floor=1e-4))[0].all()


@pytest.mark.parametrize("seed", range(5))
def test_the_target_is_met_if_every_marked_error_falls_by_its_excess(seed):
    squared_errors = 10 ** np.random.default_rng(seed).uniform(-3, 0, (40, 2))
    target = 0.3 * np.sqrt(squared_errors.sum())
    is_marked, excess = mark(squared_errors, target, OPTIONS)
    assert squared_errors[is_marked].min() > squared_errors[~is_marked].max()
    assert 0.9 * target**2 < (squared_errors / excess**2).sum() <= target**2


def test_a_smooth_element_gets_higher_degrees_along_the_axis_that_needs_them(square):
    def pole(x, y):
        return (1 + y) / (1.5 - x)

    refined = refined_for(pole, square, gain=20)
    assert refined.mesh is square.mesh
    # Each degree gains the factor 2 + √3, so two are too few and three are enough.
    assert refined.degrees.tolist() == [[9, 6]]
    assert error_of(pole, refined) < error_of(pole, square) / 20


@pytest.mark.parametrize("corner", [(0, 0), (1, 0), (1, 1)])
def test_a_singular_element_is_graded_toward_its_corner(square, corner):
    def root(x, y):
        return root_at_origin(x - corner[0], y - corner[1])

    refined = refined_for(root, square, gain=1e3)
    mesh = refined.mesh
    depth = (len(mesh) - 1) // 3
    smallest = mesh.widths.prod(axis=1).argmin()
    assert depth >= 2
    assert mesh.widths[smallest] == pytest.approx([0.17**depth] * 2)
    assert ((mesh.lo[smallest] == corner) | (mesh.hi[smallest] == corner)).all()
    assert error_of(root, refined) < error_of(root, square) / 100


def test_a_singular_side_is_graded_along_its_normal_alone(square):
    mesh = refined_for(lambda x, y: np.sqrt(1 - y), square, gain=100).mesh
    assert len(mesh) > 2
    assert (mesh.widths[:, 0] == 1).all()
    assert np.sort(1 - mesh.lo[:, 1])[::-1] == pytest.approx(0.17 ** np.arange(len(mesh)))


def test_an_element_too_large_for_a_wave_is_halved(square):
    refined = refined_for(lambda x, y: np.cos(20 * (x - 0.5)), square, gain=100)
    assert refined.mesh.lo.tolist() == [[0, 0], [0.5, 0]]
    assert (refined.degrees == 6).all()


def test_only_the_marked_elements_change(square):
    quarters = halved(square)
    refined = refined_for(root_at_origin, quarters, gain=10)
    is_elsewhere = (refined.mesh.hi == 1).any(axis=1)
    assert len(refined.mesh) > 4
    assert refined.mesh.widths[is_elsewhere].tolist() == [[0.5, 0.5]] * 3
    assert (refined.degrees[is_elsewhere] == 6).all()


def test_degrees_fall_toward_a_singularity_except_in_a_time_step(square):
    assert refined_for(root_at_origin, square, gain=30).degrees.min() < 6
    in_time = refined_for(root_at_origin, square, gain=30, in_time=True)
    assert len(in_time.mesh) > 1
    assert in_time.degrees.min() == 6


def test_the_options_set_the_ratio_and_the_depth_of_grading(square):
    options = AdaptivityOptions(grading_ratio=0.25, max_grading_depths=(0, 1, 1, 1, 1))
    mesh = refined_for(root_at_origin, square, gain=1e3, strategy=replace(STRATEGY, options=options)).mesh
    assert np.unique(mesh.lo).tolist() == [0, 0.25]


def test_halving_leaves_short_axes_alone(square):
    strips = square.mesh.with_cells(np.array([[0, 0], [0, 0.25]]), np.array([[1, 0.25], [1, 1]]))
    mesh = halved(Layout(strips, np.full((2, 2), 4))).mesh
    assert sorted(mesh.widths.tolist()) == [[0.5, 0.25]] * 2 + [[0.5, 0.375]] * 4


def test_a_mesh_for_waves_resolves_them_without_being_far_too_fine(square):
    # On the region scaled to [-1, 1], sin(200 x) has the frequency 100.
    layout = Layout.for_waves(square.mesh, np.array([100.0, 0.0]), 1e-6, STRATEGY)
    assert (layout.mesh.widths[:, 1] == 1).all()
    assert 1e-8 < error_of(lambda x, y: np.sin(200 * x), layout) < 1e-6


def test_pollution_is_shared_out_by_the_squared_energy(square):
    strips = square.mesh.with_cells(np.array([[0, 0], [0.25, 0]]), np.array([[0.25, 1], [1, 1]]))
    space = enriched_space(Layout(strips, np.full((2, 2), 4)))
    modal_decay = replace(ModalDecay.blank((2, 2)), errors=np.array([[1.0, 0], [1.0, 0]]))
    # The same error in an element a third as wide has nine times the energy.
    assert attribute_pollution(space, modal_decay, 82.0)[:, 0] == pytest.approx([81, 1])
    assert not attribute_pollution(space, modal_decay, -1.0).any()


def test_rounds_stall_when_the_estimate_or_the_layout_stops_changing(square):
    finer = halved(square)
    assert rounds_without_progress([1.0, 0.5, 0.9, 0.4], OPTIONS) == 2
    assert rounds_without_progress([1.0, 0.8, 0.6], OPTIONS) == 0
    assert stall_verdict([1.0] * 8, square, finer, OPTIONS) is None
    assert stall_verdict([1.0] * 9, square, finer, OPTIONS) == causes.STALLED
    assert stall_verdict([1.0], square, square, OPTIONS) == causes.SINGULAR
