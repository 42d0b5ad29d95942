"""Structured functions as named arrays."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.models.structured.axes import AxisPolynomials
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.sums import Part, Structured
from rfpinn.models.structured.terms import BASE, TermSum


def structured_arrays(trial: Structured) -> dict[str, Array]:
    arrays = {"exponents": trial.basis.exponents, "owners": np.array([field for field, _ in trial.parts])}
    for index, (_, part) in enumerate(trial.parts):
        arrays |= _of_part(part, f"parts.{index}.")
    return arrays


def _of_part(part: Part, prefix: str) -> dict[str, Array]:
    if isinstance(part, ProductSum):
        return {f"{prefix}factors": part.coefficients, f"{prefix}free": part.is_free}
    if isinstance(part, RadialSum):
        return {f"{prefix}radial_degrees": part.degrees, f"{prefix}coefficients": part.parameters}
    bubble = {} if part.bubble is None else _of_part(part.bubble, f"{prefix}bubble.")
    return {f"{prefix}terms": part.terms, f"{prefix}coefficients": part.parameters} | bubble


def structured_from(
    arrays: Mapping[str, Array], region: Region, offsets: Array, unknowns: Array
) -> Structured:
    basis = AxisPolynomials(region.lo, region.hi, arrays["exponents"].reshape(region.dim), region.space_dim)
    parts = tuple(
        (int(field), _part(arrays, f"parts.{index}.", region)) for index, field in enumerate(arrays["owners"])
    )
    return Structured(basis, parts, offsets, unknowns)


def _part(arrays: Mapping[str, Array], prefix: str, region: Region) -> Part:
    if f"{prefix}factors" in arrays:
        return ProductSum(arrays[f"{prefix}factors"], arrays[f"{prefix}free"].astype(bool))
    if f"{prefix}radial_degrees" in arrays:
        degrees = arrays[f"{prefix}radial_degrees"].astype(int)
        if not ((degrees >= 0) & (degrees < BASE)).all():
            raise ValueError("its degrees are out of range")
        return RadialSum(degrees, arrays[f"{prefix}coefficients"], region.shape_dim)
    bubble = (
        _part(arrays, f"{prefix}bubble.", region)
        if any(name.startswith(f"{prefix}bubble.") for name in arrays)
        else None
    )
    if isinstance(bubble, RadialSum):
        raise ValueError("its bubble is of no known kind")
    return TermSum(arrays[f"{prefix}terms"].astype(int), arrays[f"{prefix}coefficients"], bubble)
