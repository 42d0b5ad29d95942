"""This module draws where a solution is least accurate, on a logarithmic scale and with the mesh on top.

For a field u with standard deviation std(u) over the domain, the panels show

    estimated error   |u - u_enriched| / std(u)      if the more accurate solution that checked u is at hand,
    true error        |u - u_exact| / std(u_exact)   if the problem gives an exact solution.

Both are on the scale of `tol`, and the root mean square of the second is `rel_l2_centered`.
Without an enriched solution, as after loading from a file, one panel shows the

    scaled residual   sqrt(sum_k (r_k / s_k)²),

where r_k is the residual of equation k and s_k is its typical size. Each panel shows the slice or instant on which
its values are largest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.piecewise import Eigenmodes, element_boxes_of
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.collocation import CollocationSampler
from rfpinn.physics.operator import Physics
from rfpinn.physics.rows import EQUATION, CollocationRows
from rfpinn.physics.scales.estimate import estimate_scales
from rfpinn.physics.scales.residual_scales import estimate_residual_scales
from rfpinn.plotting.canvas import use_log_y_axis
from rfpinn.plotting.error_colours import DECADES, PRECISION_DECADES, error_colours, residual_colours
from rfpinn.plotting.layout import NOTE_COLOUR, draw_page, solution_heading
from rfpinn.plotting.maps import map_panel
from rfpinn.plotting.panels import LINE_COLOUR, Curve, Panel, PanelGroup, curves_panel
from rfpinn.plotting.quantities import Quantity, default_quantities
from rfpinn.plotting.request import PlotRequest
from rfpinn.plotting.scene import Scene
from rfpinn.plotting.views import SampledView, View
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.results.error_scales import squared_error_scales
from rfpinn.results.evaluation import Evaluator
from rfpinn.results.result import Result

_LOG_OFFSET = 1e-300
"""This is added to each magnitude, so that zero has a finite logarithm."""

_MAX_FIELDS = 4
"""The errors of at most this many fields are drawn, so that the page stays legible."""

_SAMPLE_POINTS = 1024
"""Standard deviations and the typical sizes of residuals are estimated from this many quasi-random points."""

_PointFunction = Callable[[Array], Array]
"""A _PointFunction maps points of shape (points, dim) to values of shape (points,)."""


def diagnostics_figure(
    problem: Problem,
    function: DiscreteFunction,
    enriched: DiscreteFunction | None,
    result: Result,
    managed: bool,
) -> Figure:
    """Draw the errors or the residual of `function`. The figure is registered with pyplot if `managed` is set."""
    fields = [quantity for quantity in default_quantities(problem) if quantity.component is not None]
    fields = fields[:_MAX_FIELDS]
    if isinstance(function, Eigenmodes) and isinstance(enriched, Eigenmodes):
        # The last mode has the shortest waves, and so as a rule the largest error.
        last = len(function.eigenfunctions) - 1
        function = function.eigenfunctions[last]
        enriched = enriched.eigenfunctions[last]
        fields = [replace(quantity, name=f"{quantity.name} in the last mode") for quantity in fields]
    request = PlotRequest(problem, function, result, fields)
    scene = Scene(request)
    samples = Clause().sample(problem.region, _SAMPLE_POINTS, "sobol", np.random.default_rng(0))

    heading = solution_heading(problem, result)
    groups = [group for quantity in fields if (group := _error_panels(scene, quantity, enriched, samples))]
    if groups:
        heading.append(("Relative to the standard deviation; tol bounds the root mean square.", NOTE_COLOUR))
    if result.tol and any(panel.has_colour_bar for group in groups for panel in group):
        heading.append(("Purple is below tol, orange above; darker is farther from it.", NOTE_COLOUR))
    if enriched is None:
        view, residuals = _worst_view(scene, fields[0], _scaled_residual(request, samples))
        groups.append([_magnitude_panel(request, view, residuals, "scaled residual", tol=None)])
    return draw_page(groups, heading, managed)


def _error_panels(
    scene: Scene, quantity: Quantity, enriched: DiscreteFunction | None, samples: Nodes
) -> PanelGroup:
    """Return the panels of a field's estimated and true error, as far as those are known."""
    request = scene.request
    exact = request.problem.exact
    computed = request.evaluator([quantity.formula])
    measures: dict[str, _PointFunction] = {}
    if enriched is not None:
        reference = replace(request, function=enriched).evaluator([quantity.formula])
        scale = float(np.nanstd(computed(samples.points))) or 1.0
        measures["estimated error"] = _relative_error(computed, reference, scale)
    if quantity.component is not None and quantity.component in exact:
        reference = request.evaluator([exact[quantity.component]])
        scale = _true_error_scale(request.problem, quantity.component, samples)
        measures["true error"] = _relative_error(computed, reference, scale)

    group = []
    for kind, measure in measures.items():
        view, errors = _worst_view(scene, quantity, measure)
        group.append(
            _magnitude_panel(request, view, errors, f"{kind} of {quantity.name}", request.result.tol)
        )
    return group


def _true_error_scale(problem: Problem, component: int, samples: Nodes) -> float:
    """Return the denominator of the component's `rel_l2_centered`, from the samples at which it has a value."""
    row = list(problem.exact).index(component)
    with np.errstate(all="ignore"):
        exact = np.array([evaluate(formula, samples.points) for formula in problem.exact.values()])
        is_finite = np.isfinite(exact[row])
        if not is_finite.any():
            return 1.0
        _, variances = squared_error_scales(problem, exact[:, is_finite])
    return float(np.sqrt(variances[row]))


def _relative_error(computed: Evaluator, reference: Evaluator, scale: float) -> _PointFunction:
    return lambda points: (computed(points) - reference(points))[0] / scale


def _scaled_residual(request: PlotRequest, samples: Nodes) -> _PointFunction:
    physics = Physics(request.problem)
    residuals = request.evaluator(request.problem.equations)
    with np.errstate(all="ignore"):
        scales = estimate_scales(physics, CollocationSampler(physics))
        scales = replace(scales, unknowns=request.function.unknowns)
        sizes = estimate_residual_scales(
            physics, CollocationRows(EQUATION, physics.equations, samples), scales
        )
    return lambda points: np.linalg.norm(residuals(points) / sizes[:, None], axis=0)


def _worst_view(scene: Scene, quantity: Quantity, measure: _PointFunction) -> SampledView:
    """Return the quantity's view on which the measure has the largest sum of squares, with the measure's values.

    If the quantity has both planes and lines, only the planes compete.
    """
    views = [view for row in scene.views(quantity) for view in row]
    candidates = ((view, measure(view.points)) for view in views if view.is_plane == views[0].is_plane)
    return max(candidates, key=lambda candidate: np.nansum(candidate[1] ** 2))


def _magnitude_panel(request: PlotRequest, view: View, values: Array, name: str, tol: float | None) -> Panel:
    """Return a panel of |values| on a logarithmic scale, with the elements of the mesh if there is one."""
    exponents = np.log10(np.abs(values) + _LOG_OFFSET)
    finite_exponents = exponents[np.isfinite(exponents)]
    if view.is_plane:
        colours = error_colours(finite_exponents, tol) if tol else residual_colours(finite_exponents)
        clipped = exponents.clip(colours.levels[0] - DECADES, colours.levels[-1] + DECADES)
        panel = map_panel(view, clipped, name, colours)
    else:
        centre = np.log10(tol) if tol else residual_colours(finite_exponents).levels.mean()
        largest = np.max(finite_exponents, initial=centre - PRECISION_DECADES)
        floor = min(centre, largest) - DECADES
        curve = Curve(x=view.positions[:, 0], y=10 ** np.maximum(exponents, floor))
        panel = curves_panel(view.title(name), view.axis_labels, [curve])
        panel.drawings.append(use_log_y_axis)
        if tol is not None:
            panel.drawings.append(partial(_mark_tolerance, tol))

    element_bounds = element_boxes_of(request.function)
    if element_bounds is not None and not view.is_polar:
        panel.drawings.append(partial(_draw_elements, view, *element_bounds))
    return panel


def _mark_tolerance(tol: float, ax: Any) -> None:
    ax.axhline(tol, color="C1", linestyle="--", linewidth=1.2)
    ax.annotate("tol", (0.02, tol), xycoords=("axes fraction", "data"), va="bottom", color="C1")
    ax.set_ylim(top=max(ax.get_ylim()[1], 3 * tol))  # This leaves room for the word above the line.


def _draw_elements(view: View, lo: Array, hi: Array, ax: Any) -> None:
    """Outline the elements that the view cuts. Their corners `lo` and `hi` have shape (elements, coordinates)."""
    point = view.points[0]
    normal_axes = [axis for axis in range(lo.shape[1]) if axis not in view.axes]
    is_cut = ((lo < point) & (point <= hi))[:, normal_axes].all(axis=1)
    lo = lo[is_cut][:, view.axes]
    hi = hi[is_cut][:, view.axes]
    if view.is_plane:
        rectangles = [
            [(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)]
            for (x0, y0), (x1, y1) in zip(lo, hi, strict=True)
        ]
        outlines = LineCollection(rectangles, colors=LINE_COLOUR, linewidths=0.3, alpha=0.6)
        ax.add_collection(outlines, autolim=False)
    else:
        ax.vlines(lo[:, 0], 0, 1, transform=ax.get_xaxis_transform(), colors="0.6", linewidth=0.4)
