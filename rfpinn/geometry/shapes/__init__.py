"""The shapes of a problem file. Each module here is one kind, and has a function `read`."""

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
    """A piece of a plane across `axis`, from `lo` to `hi`, along which boxes should meet."""

    axis: int
    lo: Array
    hi: Array
    clearance: float = 0.0
    """If positive, the seam is only advice, and a box with a side this near to it is left whole."""

    @staticmethod
    def across(axis: int, level: float, lo: Array, hi: Array, clearance: float = 0.0) -> Seam:
        flat = np.arange(len(lo)) == axis
        return Seam(axis, np.where(flat, level, lo), np.where(flat, level, hi), clearance)


class Shape(ABC):
    """A solid in the spatial coordinates."""

    lo: Array
    hi: Array
    log_area: float
    """Logarithm of the surface's measure, which itself overflows in high dimension."""

    @abstractmethod
    def distance(self, points: Array) -> Array:
        """Negative inside, positive outside, and the distance to the surface when near it."""

    @abstractmethod
    def surface(self, unit: Array) -> tuple[Array, Array]:
        """Map uniform points of the unit cube to points spread over the surface, with normals."""

    @abstractmethod
    def seams(self) -> list[Seam]:
        """Every part of the surface that lies along the coordinates, and planes through its corners."""

    def quadrics(self) -> Quadrics:
        """The rest of the surface, if it is made of them."""
        return Quadrics.none(len(self.lo))

    def surfaces(self) -> Surfaces:
        return Surfaces(self.quadrics())


class Reader(Protocol):
    """What a shape may ask of the problem file that describes it."""

    @property
    def names(self) -> Sequence[str]: ...
    @property
    def ranges(self) -> Sequence[tuple[float, float]]: ...
    def number(self, entry: Any) -> float: ...
    def numbers(self, entry: Any, count: int) -> list[float]: ...
    def interval(self, entry: Any) -> tuple[float, float]: ...
    def mapping(self, entry: Any, keys: Sequence[str], required: Sequence[str] = ()) -> Mapping[str, Any]: ...
    def rows(self, entry: Any, columns: Sequence[str]) -> Array: ...
    def fail(self, entry: Any, message: str) -> NoReturn: ...


def kinds() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def read_shape(kind: str, entry: Any, reader: Reader) -> Shape:
    shape: Shape = importlib.import_module(f"{__name__}.{kinds()[kinds().index(kind)]}").read(entry, reader)
    return shape
