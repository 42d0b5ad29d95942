"""This module compares the base eigenvalues with the enriched ones, and decides which of them, or of their parts, are zero.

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
    """A Doubt concerns a small number in the answer. Refinement removes it if it can, and otherwise the user is warned."""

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
    rounding = base.rounding(values)

    in_order = enriched_pairs.values[: wanted.count]
    changes_in_order = np.abs(np.abs(values - wanted.near) - np.abs(in_order - wanted.near))
    changes = np.maximum(distances.min(axis=1), changes_in_order) + np.abs(noise)
    changes += EIGENVALUE_ROUNDING * np.abs(values) + SUMMATION_ROUNDING * abs(base.shift)
    resolutions = CLUSTER_RADIUS * changes
    is_zero = np.abs(values) < np.minimum(resolutions + EIGENVALUE_ROUNDING * scale, _MAX_ZERO * scale)
    sizes = np.where(is_zero, scale, np.abs(values))

    # The arrays of parts have shape (2, eigenvalues), with the real parts first.
    parts = _parts(values)
    differences = _parts(nearest) - parts
    differences += np.copysign(_parts(noise), differences)
    part_changes = np.abs(differences)
    is_dropped = is_zero | (np.abs(parts) < SIGNIFICANT_RATIO * part_changes + rounding)
    # The larger part of an eigenvalue that is not zero stays, however rough it is.
    is_dropped &= is_zero | (np.abs(parts) < np.abs(parts).max(axis=0))
    kept = np.where(is_dropped, 0, parts)
    changes += np.hypot(*(parts - kept))

    # If the discretisation splits a multiple eigenvalue by more than a small part does, both spaces get that part wrong.
    is_multiple = (distances <= resolutions[:, None]).sum(axis=1) > 1
    splittings = is_multiple * distances.min(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        kept_errors = np.maximum(part_changes, tol * CLUSTER_RADIUS * splittings) / np.abs(parts)
    bounds = np.maximum(np.abs(parts) + part_changes, are_parts_reported * splittings)
    # A part that is mere discretisation error changes by about its own size. That is pursued only for an output.
    is_steady = np.minimum(np.abs(parts), np.abs(_parts(nearest))) > part_changes
    is_pursued = is_zero | is_steady | are_parts_reported
    errors = np.where(is_dropped, is_pursued * tol * bounds / (_CERTAIN_ZERO * sizes), kept_errors)

    def warning(part: int, index: int) -> str:
        subject = f"eigenvalue {index}"
        if not is_zero[index]:
            subject = f"the {('real', 'imaginary')[part]} part of {subject}"
        if is_dropped[part, index]:
            return f"{subject} cannot be told from zero, and is given as zero; it may be as large as {bounds[part, index]:.1g}"
        return f"{subject} is small, and is known only to {errors[part, index]:.1g} of itself"

    worst = np.unravel_index(errors.argmax(), errors.shape)
    is_unreadable = are_parts_reported & is_dropped & ~is_zero & (bounds > 0)
    is_rounding = part_changes + rounding < LIKELY_ROUNDING_LEVEL * np.maximum(sizes, scale)
    is_disturbed = ~is_dropped & (CLUSTER_RADIUS * (part_changes + rounding) > tol * np.abs(parts))
    enriched_kept = np.where(is_dropped, 0, parts + differences)
    is_real = not kept[1].any()
    return EigenvalueComparison(
        values=kept[0] if is_real else kept[0] + 1j * kept[1],
        enriched_values=enriched_kept[0] if is_real else enriched_kept[0] + 1j * enriched_kept[1],
        changes=changes,
        sizes=sizes,
        doubts=[Doubt(float(errors[worst]), warning(*worst))],
        warnings=[warning(*np.argwhere(is_unreadable)[0])] if is_unreadable.any() else [],
        is_limited_by_rounding=bool((is_rounding & is_disturbed).any()),
    )


def _parts(values: Array) -> Array:
    return np.array([values.real, values.imag])
