"""The two structured models, as users choose them."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from itertools import combinations, product
from typing import ClassVar

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.errors import InputError, require_count, require_flag
from rfpinn.geometry.region import Region
from rfpinn.models.model import Model
from rfpinn.models.structured.axes import HIGHEST_DEGREE
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.sums import Part
from rfpinn.models.structured.terms import BASE, MOST_AXES, TermSum, as_terms, bubble_of

_RANK, _PRODUCT_DEGREE, _DEGREE_IN_TIME = 2, 8, 3
_AXES, _TERM_DEGREE = 2, 4
"""Where there is no tol to choose them by."""
_DISTURBANCE = 0.3
"""Of a new product: how far it is from constant, so that several start apart."""


@dataclass(frozen=True)
class Limits:
    """What a search may use."""

    rank: float = math.inf
    axes: int = MOST_AXES
    degree: int = HIGHEST_DEGREE
    bubble: bool = True
    radial: bool = True


class StructuredModel(Model):
    """With a tol, its settings are the most that the solver may use. Without, they are used as given."""

    degree: int | None

    def _require_degree(self) -> None:
        require_count("model.degree", self.degree)
        if (self.degree or 0) > HIGHEST_DEGREE:
            raise InputError(f"model.degree is at most {HIGHEST_DEGREE}, not {self.degree}")

    @property
    @abstractmethod
    def limits(self) -> Limits: ...

    @abstractmethod
    def count(self, dim: int) -> float:
        """Roughly, the parameters of `parts`, so that too many are refused before they are listed."""

    @abstractmethod
    def parts(self, region: Region, holds_time: bool, has_bubble: bool, rng: Rng) -> list[Part]:
        """Of one field, at their given sizes. They start as zero."""


@dataclass(frozen=True)
class Products(StructuredModel):
    """A constant plus `rank` products, each of one polynomial of `degree` for every coordinate."""

    name: ClassVar[str] = "products"
    rank: int | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        require_count("model.rank", self.rank)
        self._require_degree()

    @property
    def limits(self) -> Limits:
        return Limits(self.rank or math.inf, 0, self.degree or HIGHEST_DEGREE, bubble=False, radial=False)

    def count(self, dim: int) -> float:
        return dim * (self.rank or _RANK) * ((self.degree or _PRODUCT_DEGREE) + 1) * (_DEGREE_IN_TIME + 1)

    def parts(self, region: Region, holds_time: bool, has_bubble: bool, rng: Rng) -> list[Part]:
        degree = self.degree or _PRODUCT_DEGREE
        shape = (
            region.dim - holds_time,
            self.rank or _RANK,
            degree + 1,
            min(degree, _DEGREE_IN_TIME) + 1 if holds_time else 1,
        )
        coefficients = np.zeros(shape)
        coefficients[1:, :, 0, 0] = 1
        coefficients[1:, :, 1:3, 0] = (
            _DISTURBANCE / math.sqrt(region.dim) * rng.standard_normal(coefficients[1:, :, 1:3, 0].shape)
        )
        return [constant_term(), ProductSum(coefficients, np.ones(shape, dtype=bool))]


@dataclass(frozen=True)
class SparsePolynomials(StructuredModel):
    """Polynomials that each depend on at most `axes` coordinates, with a total degree of at most `degree`.

    With `bubble`, they may be multiplied by a function that vanishes on the boundary of a box or a ball.
    """

    name: ClassVar[str] = "sparse"
    axes: int | None = None
    degree: int | None = None
    bubble: bool = True

    def __post_init__(self) -> None:
        require_count("model.axes", self.axes)
        require_flag("model.bubble", self.bubble)
        self._require_degree()
        if (self.axes or 0) > MOST_AXES:
            raise InputError(
                f"model.axes is at most {MOST_AXES}, not {self.axes}; for more at once, use model=products"
            )

    @property
    def limits(self) -> Limits:
        return Limits(0, self.axes or MOST_AXES, self.degree or HIGHEST_DEGREE, self.bubble, radial=False)

    def count(self, dim: int) -> float:
        return sum(
            math.comb(dim, each) * math.comb(self.degree or _TERM_DEGREE, each)
            for each in range((self.axes or _AXES) + 1)
        )

    def parts(self, region: Region, holds_time: bool, has_bubble: bool, rng: Rng) -> list[Part]:
        highest, terms = self.degree or _TERM_DEGREE, [constant_term().terms]
        for count in range(1, min(self.axes or _AXES, region.dim, highest) + 1):
            degrees = np.array(
                [
                    each
                    for each in product(range(1, highest - count + 2), repeat=count)
                    if sum(each) <= highest
                ]
            )
            axes = np.array(list(combinations(range(region.dim), count)))
            terms.append(as_terms((BASE * axes[:, None] + degrees).reshape(-1, count)))
        bubble = bubble_of(region) if has_bubble and self.bubble else None
        return [TermSum(np.vstack(terms), np.zeros(sum(map(len, terms))), bubble)]


def constant_term() -> TermSum:
    return TermSum(np.zeros((1, MOST_AXES), dtype=int), np.zeros(1))
