"""A solved problem, to evaluate, plot and save."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.display import as_html, as_text
from rfpinn.errors import InputError, require_count
from rfpinn.formula.expression import Expr
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Eigenmodes
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.results.evaluation import Evaluator
from rfpinn.results.result import Result
from rfpinn.results.summary import summary
from rfpinn.solution import storage
from rfpinn.solution.coordinates import by_name, is_tensor, rounded_inward, rounding_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Solution:
    """Made by `solve`, `load` or a Lightning module. The public attributes are `problem` and `result`."""

    def __init__(
        self,
        problem: Problem,
        trial: DiscreteFunction,
        result: Result,
        richer: DiscreteFunction | None = None,
    ) -> None:
        self.problem, self.result, self._trial, self._richer = problem, result, trial, richer

    def __repr__(self) -> str:
        estimate = self.result.estimated_error
        return f"<Solution of {', '.join(self.problem.fields)}: {self.result.status}" + (
            ">" if estimate is None else f", estimated error {estimate:.1e}>"
        )

    def _lines(self) -> list[tuple[str, str]]:
        return [("fields", ", ".join(self.problem.fields)), *summary(self.result)]

    def __str__(self) -> str:
        return as_text(self._lines())

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return as_html(self._lines())

    def __call__(self, points: Any = None, /, **coordinates: Any) -> Any:
        """The field at the broadcast coordinates, or a dictionary of fields if there are several.

        An array of points has along its last axis those of `problem.coordinates` that are not given by name.
        """
        values = self._at(self.problem.shown, points, coordinates)
        return values[0] if len(values) == 1 else dict(zip(self.problem.shown, values, strict=True))

    def evaluate(self, formula: str, points: Any = None, /, **coordinates: Any) -> Any:
        """Any formula of the problem's names, such as "-k*grad(T)" or "average(T)". Components come last."""
        return self._at([formula], points, coordinates)[0]

    def mode(self, index: int) -> Solution:
        """That of `result.eigenvalues[index]`. The integral of its square is one."""
        modes = self._trial
        if not isinstance(modes, Eigenmodes):
            raise InputError(
                "this solution has no modes: that takes a solved problem with the key 'eigenvalues'"
            )
        require_count("the mode's index", index, least=0, optional=False)
        if index >= len(modes.each):
            raise InputError(
                f"the modes are numbered from 0 to {len(modes.each) - 1}, so there is no {index}"
            )
        outputs = {
            name: {"value": [each["value"][index]], "error": [each["error"][index]], "mode": [0]}
            for name, each in self.result.outputs.items()
        }
        result = replace(self.result, eigenvalues=[self.result.eigenvalues[index]], outputs=outputs)
        own = Eigenmodes(modes.patches, modes.coefficients[[index]], modes.eigenvalues[[index]])
        return Solution(self.problem, own, result)

    def _evaluator(self, formulas: Sequence[str | Expr]) -> Evaluator:
        return Evaluator(self.problem, self._trial, formulas, self.result)

    def _at(self, formulas: Sequence[str], points: Any, coordinates: Mapping[str, Any]) -> list[Any]:
        evaluator, names = self._evaluator(formulas), self.problem.coordinates
        given = by_name(names, points, coordinates)
        for axis, name in enumerate(names):
            if name not in given and evaluator.depends_on(axis):
                raise InputError(f"the coordinate '{name}' is missing")
        columns = [given[name] if name in given else self._anywhere[axis] for axis, name in enumerate(names)]
        roundings, region = np.array(list(map(rounding_of, columns))), self.problem.region
        values: Any
        stack: Any
        if tensors := list(filter(is_tensor, columns)):
            import torch

            from rfpinn.solution.differentiable import differentiable

            parts = [torch.as_tensor(each, dtype=torch.float64, device=tensors[0].device) for each in columns]
            points, stack = torch.stack(torch.broadcast_tensors(*parts), dim=-1), partial(torch.stack, dim=-1)
            flat = points.reshape(-1, len(names))
            if roundings.any():
                moved = rounded_inward(region, flat.detach().cpu().numpy(), roundings)
                flat = flat - flat.detach() + flat.new_tensor(moved)
            axes = [axis for axis, each in enumerate(parts) if each.requires_grad]
            values = differentiable(flat, evaluator, self._evaluator, axes)
        else:
            points, stack = (
                np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=float),
                partial(np.stack, axis=-1),
            )
            flat = points.reshape(-1, len(names))
            values = evaluator(rounded_inward(region, flat, roundings) if roundings.any() else flat)
        if evaluator.outside:
            warnings.warn(evaluator.complaint(), RuntimeWarning, stacklevel=3)
        pairs = zip(evaluator.components(values), evaluator.shapes, strict=True)
        return [
            (stack(own) if shape else own[0]).reshape((*points.shape[:-1], *shape))[()]
            for own, shape in pairs
        ]

    @cached_property
    def _anywhere(self) -> Array:
        """A point of the region, at the first instant."""
        region = self.problem.region
        inside = Clause().sample(region, 1, "uniform", np.random.default_rng(0)).points[0]
        return np.append(inside[: region.shape_dim], region.lo[region.shape_dim :])

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        formula: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
        line: tuple[Sequence[float], Sequence[float]] | None = None,
        time: float | Sequence[float] | None = None,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Figure:
        """Draw the fields, or any formulas: on the slice `at` some coordinates, along a `line` between two points, at a `time`.

        With a path the picture is written there, and a .gif runs through time. With `ax` it goes into your own axes.
        With neither it is a pyplot figure, for `plt.show()`.
        """
        from rfpinn.plotting.request import read_request
        from rfpinn.plotting.showing import show

        request = read_request(self.problem, self._trial, self.result, formula, at, line, time)
        return show(request, None if path is None else Path(path), ax)

    def plot_diagnostics(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw where the error lies, on the scale of tol, with the patches. A loaded solution shows its residual instead."""
        from rfpinn.plotting.canvas import save_figure
        from rfpinn.plotting.diagnostics import diagnostics

        figure = diagnostics(self.problem, self._trial, self._richer, self.result, managed=path is None)
        if path is not None:
            save_figure(figure, Path(path))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file that holds the problem too."""
        storage.save(Path(path), self.problem, self._trial, self.result)


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a solution file, or the one in a run's folder. No code in it is run."""
    return Solution(*storage.load(Path(path)))
