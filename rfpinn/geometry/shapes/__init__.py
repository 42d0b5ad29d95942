"""This package holds the primitive shapes of a problem file, and the interface that every shape implements.

Every module here is one kind of shape, and its file name is the key in problem files. It defines a subclass of
`Shape` and a function `read(entry, reader)` that builds the shape from its entry in the file. Read this file
first, then `box.py`, which has only flat faces, and then `ball.py`, which has only a curved one.
"""

from __future__ import annotations

import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.surfaces import Surfaces


@dataclass(frozen=True)
class Seam:
    """A Seam is a part of a coordinate plane at which the cells of a mesh should end.

    The seam is the box from `lo` to `hi`, which is flat along `axis`. It may be flat along other axes too, and
    so be a mere edge or point. Every cell that it passes through is split in two by its plane.
    """

    axis: int
    """The seam's plane is normal to this axis."""
    lo: Array
    hi: Array
    clearance: float = 0.0
    """A seam with zero clearance is mandatory. A positive clearance makes it advisory: a cell is then left whole
    if the plane lies within this distance of one of the cell's own sides."""

    @staticmethod
    def across(axis: int, level: float, lo: Array, hi: Array, clearance: float = 0.0) -> Seam:
        """Return the seam in the plane x[axis] = level that extends from `lo` to `hi` along the other axes."""
        is_normal_axis = np.arange(len(lo)) == axis
        return Seam(
            axis=axis,
            lo=np.where(is_normal_axis, level, lo),
            hi=np.where(is_normal_axis, level, hi),
            clearance=clearance,
        )


class Shape(ABC):
    """A Shape is a solid in the spatial coordinates.

    Methods that use scattered points need only `distance` and `surface`. Finite elements also need an exact
    description of the surface: `seams` gives its axis-aligned parts, and `quadrics` or `surfaces` the rest.
    """

    lo: Array
    """The lowest corner of the bounding box has shape (dim,)."""
    hi: Array
    """The highest corner of the bounding box has shape (dim,)."""
    log_area: float
    """This is the logarithm of the surface area, since the area itself overflows in high dimension. It decides
    the shape's share of the boundary points, so an approximation is enough."""

    @abstractmethod
    def distance(self, points: Array) -> Array:
        """Return the signed distance of points of shape (points, dim) from the surface; shape (points,).

        It is negative inside and positive outside. Its magnitude needs to be accurate only near the surface.
        """

    @abstractmethod
    def surface(self, unit: Array) -> tuple[Array, Array]:
        """Map uniform points of the unit cube to points spread over the surface, and their outward unit normals.

        All three arrays have shape (points, dim). Some points may miss the surface: the region rejects those.
        """

    @abstractmethod
    def seams(self) -> list[Seam]:
        """Return a seam for every axis-aligned part of the surface, and seams through the shape's corners."""

    def quadrics(self) -> Quadrics:
        """Return the curved and slanted parts of the surface, if they are quadrics or planes. The default is none."""
        return Quadrics.none(len(self.lo))

    def surfaces(self) -> Surfaces:
        """Return all curved and slanted parts of the surface. Override this if some are general level sets."""
        return Surfaces(self.quadrics())


class Reader(Protocol):
    """A Reader parses the entries of a problem file for a shape, and raises an InputError for a faulty one."""

    @property
    def names(self) -> Sequence[str]:
        """These are the names of the spatial coordinates."""

    @property
    def ranges(self) -> Sequence[tuple[float, float]]:
        """These are the ranges of the spatial coordinates in the problem's `domain`."""

    def number(self, entry: Any) -> float:
        """Return the value of a number or of a constant formula."""

    def numbers(self, entry: Any, count: int) -> list[float]:
        """Return the values of a list of exactly `count` numbers."""

    def interval(self, entry: Any) -> tuple[float, float]:
        """Return the ends of an interval, which must have positive length."""

    def mapping(self, entry: Any, keys: Sequence[str], required: Sequence[str] = ()) -> Mapping[str, Any]:
        """Return a mapping, after checking that it has only the given keys and all the required ones."""

    def rows(self, entry: Any, columns: Sequence[str]) -> Array:
        """Return a table that is written out or kept in a file; shape (rows, columns)."""

    def fail(self, entry: Any, message: str) -> NoReturn:
        """Raise an InputError that points at the entry."""


def kinds() -> list[str]:
    """Return the kinds of shape that a problem file can name, which are the modules of this package."""
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def read_shape(kind: str, entry: Any, reader: Reader) -> Shape:
    """Build a shape of the given kind from its entry in a problem file."""
    known_kinds = kinds()
    # The name is taken from the list, so that text from a problem file never reaches the import system.
    module_name = known_kinds[known_kinds.index(kind)]
    shape: Shape = importlib.import_module(f"{__name__}.{module_name}").read(entry, reader)
    return shape
