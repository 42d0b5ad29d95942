"""What is known about a solution: the content of result.json."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Result:
    status: str
    """`converged`, `not_converged`, `interrupted`, or `finished` when there was no tolerance."""
    reason: str
    tol: float | None = None
    estimated_error: float | None = None
    """The largest L2 error of any field, relative to its spread about its mean; or that of an output, if larger."""
    test_mse: float | None = None
    rel_l2: float | None = None
    rel_l2_centered: float | None = None
    """The true error on the scale of `estimated_error`."""
    solve_seconds: float = 0.0
    unknowns: dict[str, dict[str, float | None]] = field(default_factory=dict)
    misfit: dict[str, float] = field(default_factory=dict)
    """By field, the root mean square distance from its observations."""
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    valid_until: float | None = None
    """The last time that the solution covers, if the solve stopped before the end."""
    cause: str | None = None
    """Why it stopped short, as one word; `reason` says the same in prose."""
    outputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By name, a `value` and an absolute `error`. A curve has lists of those, and of `t`."""
    eigenvalues: list[dict[str, Any]] = field(default_factory=list)
    """Each a `value` and an absolute `error`, nearest first."""


def from_json(entries: Mapping[str, Any]) -> Result:
    result = Result(**entries)
    for each in (*result.outputs.values(), *result.eigenvalues):
        each["value"] = _number(each["value"])
    return result


def _number(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_number, value))
    return complex(value["re"], value["im"]) if isinstance(value, dict) else value


def headline_numbers(entries: Mapping[str, Any]) -> dict[str, tuple[float, float | None]]:
    """A result's unknowns, eigenvalues and outputs as real numbers with their errors. A curve in time gives its last."""
    found = {
        f"unknowns/{name}": (each["value"], each["stderr"])
        for name, each in entries.get("unknowns", {}).items()
    }
    for index, each in enumerate(entries.get("eigenvalues", ())):
        found[f"eigenvalues/eigenvalue[{index}]"] = each["value"], each["error"]
    for name, each in entries.get("outputs", {}).items():
        along, value, error = set(each) - {"value", "error"}, each["value"], each["error"]
        if not along:
            found[f"outputs/{name}"] = value, error
        elif along == {"t"}:
            found[f"outputs/{name}"] = value[-1], error[-1]
        elif along == {"mode"}:
            found |= {
                f"outputs/{name}[{index}]": pair for index, pair in enumerate(zip(value, error, strict=True))
            }
    real: dict[str, tuple[float, float | None]] = {}
    for key, (value, error) in found.items():
        (kind, _, name), value = key.partition("/"), _number(value)
        if isinstance(value, complex):
            real |= {f"{kind}/re({name})": (value.real, error), f"{kind}/im({name})": (value.imag, error)}
        elif value is not None:
            real[key] = value, error
    return real
