"""This module compares the base eigenvalues with the enriched ones, and decides which, or which parts, are zero.

Let λ_i be the base eigenvalues, and μ_j the enriched ones, both in order of distance from the user's number τ.
The change of an eigenvalue is

    e_i = max(min_j |λ_i - μ_j|, ||λ_i - τ| - |μ_i - τ||) + rounding.

The second term of the maximum sees an eigenvalue that the base space has skipped.

An eigenvalue must meet `tol` relative to its own size. Its real and its imaginary part should each do so too, since a
growth rate or a loss may be far smaller than |λ|. A number that its change cannot tell from zero is set to zero.
It might yet be small and not zero, so a `Doubt` asks for refinement until it shows, or is as small as rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.eigen.pencil import EIGENVALUE_ROUNDING, Eigenpairs, Pencil
from rfpinn.numerics.precision import SUMMATION_ROUNDING
from rfpinn.verify.rounding_levels import LIKELY_ROUNDING_LEVEL

CLUSTER_RADIUS = 10.0
"""The discretisation cannot tell apart eigenvalues that lie within this many times their change of each other."""
SIGNIFICANT_RATIO = 3.0
"""A number differs from zero if it is this many times as large as its change."""
_MAX_ZERO = 1e-6
"""An eigenvalue above this fraction of a typical one never counts as zero. Rounding splits a defective zero
eigenvalue by about the square root of the unit round-off, which is less."""
_CERTAIN_ZERO = 1e-12
"""A zero is beyond doubt once its error is below this fraction of the eigenvalue, or of a typical one."""


class Doubt(NamedTuple):
    """A Doubt is the error of a small number in the answer, relative to that number or to the level of a certain zero.

    Refinement lowers it to `tol` if it can. Otherwise the solution is still accepted, with the warning.
    """

    error: float
    """This relative error is compared with `tol`."""
    warning: str


@dataclass(frozen=True)
class EigenvalueComparison:
    """An EigenvalueComparison has an entry in each array for each wanted eigenvalue."""

    values: Array
    """These are the λ_i, with what counts as zero set to zero. They are real if no imaginary part is left."""
    enriched_values: Array
    """These are the nearest μ_j, with the same zeros."""
    changes: Array
    """These are the e_i."""
    sizes: Array
    """Each change is relative to this size, which is |λ_i|, or a typical eigenvalue if λ_i counts as zero."""
    doubts: list[Doubt]
    warnings: list[str]
    """These tell of parts that an output may read, and that are too small to be told from zero."""
    is_limited_by_rounding: bool
    """This is true if some eigenvalue or part is so small that a change at the level of rounding keeps it from `tol`."""


def compare_eigenvalues(
    base: Pencil, base_pairs: Eigenpairs, enriched_pairs: Eigenpairs, tol: float, are_parts_reported: bool
) -> EigenvalueComparison:
    """Compare the wanted eigenvalues. `are_parts_reported` says that an output may read a real or imaginary part."""
    wanted = base.wanted
    scale = base.eigenvalue_scale
    values = base_pairs.values[: wanted.count].astype(complex)
    distances = np.abs(values[:, None] - enriched_pairs.values)
    nearest = enriched_pairs.values[distances.argmin(axis=1)].astype(complex)
    noise = np.broadcast_to(base_pairs.noise, base_pairs.values.shape)[: wanted.count].astype(complex)

    in_order = enriched_pairs.values[: wanted.count]
    changes_in_order = np.abs(np.abs(values - wanted.near) - np.abs(in_order - wanted.near))
    changes = np.maximum(distances.min(axis=1), changes_in_order) + np.abs(noise)
    changes += EIGENVALUE_ROUNDING * np.abs(values) + SUMMATION_ROUNDING * abs(base.shift)
    resolutions = CLUSTER_RADIUS * changes
    is_zero = np.abs(values) < np.minimum(resolutions + EIGENVALUE_ROUNDING * scale, _MAX_ZERO * scale)
    sizes = np.where(is_zero, scale, np.abs(values))

    is_multiple = (distances <= resolutions[:, None]).sum(axis=1) > 1
    splittings = np.where(is_multiple, distances.min(axis=1), 0.0)
    parts = _Parts(values, nearest, noise, base.rounding(values), is_zero)
    kept_values = parts.without_dropped(parts.base)
    return EigenvalueComparison(
        values=kept_values,
        enriched_values=parts.without_dropped(parts.enriched),
        changes=changes + np.abs(values - kept_values),
        sizes=sizes,
        doubts=[parts.worst_doubt(tol, sizes, splittings, are_parts_reported)],
        warnings=parts.dropped_part_warnings() if are_parts_reported else [],
        is_limited_by_rounding=parts.is_limited_by_rounding(tol, np.maximum(sizes, scale)),
    )


class _Parts:
    """The _Parts of the eigenvalues are held in arrays of shape (2, eigenvalues), with the real parts first.

    The arguments have an entry for each eigenvalue. `nearest` holds the matching enriched ones.
    """

    def __init__(self, values: Array, nearest: Array, noise: Array, rounding: Array, is_zero: Array) -> None:
        self._rounding = rounding
        self._is_zero = is_zero
        self.base = np.array([values.real, values.imag])
        differences = np.array([nearest.real, nearest.imag]) - self.base
        differences += np.copysign([noise.real, noise.imag], differences)
        self.enriched = self.base + differences
        """The enriched parts are moved away from the base ones by the noise, so that outputs count that as error."""
        self._sizes = np.abs(self.base)
        self._changes = np.abs(differences)

        is_insignificant = self._sizes < SIGNIFICANT_RATIO * self._changes + rounding
        # The larger part of an eigenvalue that is not zero stays, however rough it is.
        is_smaller = self._sizes < self._sizes.max(axis=0)
        self._is_dropped = is_zero | (is_insignificant & is_smaller)
        """These parts count as zero. All the others are kept."""

    def without_dropped(self, parts: Array) -> Array:
        """Return the numbers with these parts, except those that count as zero. They are real if they can be."""
        real, imaginary = np.where(self._is_dropped, 0, parts)
        return real if self._is_dropped[1].all() else real + 1j * imaginary

    def worst_doubt(self, tol: float, sizes: Array, splittings: Array, are_reported: bool) -> Doubt:
        """Return the doubt about the part that is furthest from `tol` of itself, or from being certainly zero.

        The discretisation splits multiple eigenvalues by about the `splittings`. If that is more than a small part
        does, then both spaces get that part wrong. A part that is kept has its change relative to itself as its error.
        A dropped one has an error that equals `tol` when its change is `_CERTAIN_ZERO` times its entry in `sizes`.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            kept_errors = np.maximum(self._changes, tol * CLUSTER_RADIUS * splittings) / self._sizes
        uncertainties = np.maximum(self._changes, splittings) if are_reported else self._changes
        bounds = self._sizes + uncertainties
        # A part that is mere discretisation error changes by about its own size. That is pursued only for an output.
        is_steady = np.minimum(self._sizes, np.abs(self.enriched)) > self._changes
        is_pursued = self._is_zero | is_steady | are_reported
        dropped_errors = is_pursued * tol * uncertainties / (_CERTAIN_ZERO * sizes)
        errors = np.where(self._is_dropped, dropped_errors, kept_errors)

        part, index = map(int, np.unravel_index(errors.argmax(), errors.shape))
        error = float(errors[part, index])
        if self._is_dropped[part, index]:
            return Doubt(error, self._zero_warning(part, index, bounds[part, index]))
        return Doubt(error, f"{self._name(part, index)} is small, and is known only to {error:.1g} of itself")

    def dropped_part_warnings(self) -> list[str]:
        """Return a warning about the first part that counts as zero in an eigenvalue that does not, if any."""
        bounds = self._sizes + self._changes
        dropped = np.argwhere(self._is_dropped & ~self._is_zero & (bounds > 0))
        return [self._zero_warning(part, index, bounds[part, index]) for part, index in dropped[:1]]

    def is_limited_by_rounding(self, tol: float, typical_sizes: Array) -> bool:
        """Return whether a part is near to missing `tol`, by a change that is rounding beside its typical size."""
        errors = self._changes + self._rounding
        is_disturbed = ~self._is_dropped & (CLUSTER_RADIUS * errors > tol * self._sizes)
        return bool((is_disturbed & (errors < LIKELY_ROUNDING_LEVEL * typical_sizes)).any())

    def _zero_warning(self, part: int, index: int, bound: float) -> str:
        name = self._name(part, index)
        return f"{name} cannot be told from zero, and is given as zero; it may be as large as {bound:.1g}"

    def _name(self, part: int, index: int) -> str:
        whole = f"eigenvalue {index}"
        return whole if self._is_zero[index] else f"the {('real', 'imaginary')[part]} part of {whole}"
