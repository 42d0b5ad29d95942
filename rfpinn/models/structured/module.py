"""Products and sparse polynomials in torch, for the gradient solvers."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.models.fields import NetworkFields, as_tensor
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.sums import Part, Structured
from rfpinn.models.structured.terms import TermSum


class _Parts(nn.Module):
    """From coordinates scaled to [-1, 1] to a column for each field."""

    def __init__(self, start: Structured) -> None:
        super().__init__()
        self.start = start
        self.coefficients = nn.ParameterList(
            as_tensor(part.coefficients if isinstance(part, ProductSum) else part.parameters)
            for _, part in start.parts
        )

    def forward(self, inputs: Tensor) -> Tensor:
        steps = inputs.new_tensor(self.start.basis.recurrence(max(self.start.degree, 2)))
        polynomials = [torch.zeros_like(inputs), torch.ones_like(inputs)]
        for before, after in zip(steps, steps[1:], strict=False):
            polynomials.append((inputs * polynomials[-1] - before * polynomials[-2]) / after)
        table = torch.stack(polynomials[1:], dim=2)
        fields = [inputs.new_zeros(len(inputs))] * len(self.start.offsets)
        for (field, part), coefficients in zip(self.start.parts, self.coefficients, strict=True):
            fields[field] = fields[field] + _values(part, coefficients, table)
        return torch.stack(fields, dim=1)


def _values(part: Part, coefficients: Tensor, table: Tensor) -> Tensor:
    """`table` is by point, axis and degree."""
    if isinstance(part, ProductSum):
        count, _, degrees, times = coefficients.shape
        factors = torch.einsum(
            "arkl,pak,pl->apr", coefficients, table[:, :count, :degrees], table[:, -1, :times]
        )
        return _product(factors).sum(dim=1)
    assert isinstance(part, TermSum)
    axes, own = (torch.as_tensor(each) for each in part.slots)
    values = _product(table[:, axes, own].swapaxes(0, 1)) @ coefficients
    if part.bubble is None:
        return values
    fixed = part.bubble.coefficients if isinstance(part.bubble, ProductSum) else part.bubble.parameters
    return values * _values(part.bubble, table.new_tensor(fixed), table)


def _product(factors: Tensor) -> Tensor:
    """Along the first axis, by halves. Torch's own `prod` is slow to differentiate where a factor is zero."""
    while len(factors) > 1:
        half = len(factors) // 2
        factors = torch.cat([factors[:half] * factors[half : 2 * half], factors[2 * half :]])
    return factors[0]


class StructuredFields(NetworkFields):
    def __init__(self, start: Structured, region: Region, sizes: Array) -> None:
        super().__init__(_Parts(start), region, start.offsets, sizes)

    def frozen(self, unknowns: Array) -> Structured:
        assert isinstance(self.network, _Parts)
        start, parts = self.network.start, list[Part]()
        for (field, part), each in zip(start.parts, self.network.coefficients, strict=True):
            values, size = each.detach().cpu().numpy().copy(), self.sizes[field].item()
            values[0 if isinstance(part, ProductSum) else ...] *= size
            parts.append(part.with_parameters(values.ravel()))
        return replace(start.with_parts(parts), offsets=self.offsets.cpu().numpy().copy(), unknowns=unknowns)
