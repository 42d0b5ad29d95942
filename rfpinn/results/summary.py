"""A result in a few labelled lines, for the console and for notebooks."""

from __future__ import annotations

import math
from typing import Any

from rfpinn.errors import counted
from rfpinn.results.result import Result


def _method(settings: dict[str, Any]) -> str:
    parts = [settings.get("method", "")]
    if "degrees" not in settings:
        parts += (
            [f"{settings['features']} {'coefficients' if 'rank' in settings else 'features'}"]
            if "features" in settings
            else []
        )
    elif settings["degrees"][1]:
        lowest, highest = settings["degrees"]
        degrees = f"{lowest}" if lowest == highest else f"{lowest} to {highest}"
        parts.append(f"{counted(settings['patches'], 'patch', 'patches')} of degree {degrees}")
    if "windows" in settings:
        parts.append(counted(settings["windows"], "step"))
    return ", ".join(filter(None, parts))


def with_error(value: complex | None, error: float | None) -> str:
    """With the digits that its error leaves, and one more."""
    if value is None:
        return "nan"
    digits = min(max(math.ceil(math.log10(abs(value) / error)) + 1, 2), 15) if value and error else 9
    return f"{value:.{digits}g}".replace("j", "i") + ("" if error is None else f" +- {error:.2g}")


def _output(entry: dict[str, Any]) -> str:
    values, errors, along = (
        entry["value"],
        entry["error"],
        [key for key in entry if key not in ("value", "error")],
    )
    if not along:
        return with_error(values, errors)
    if along == ["mode"]:
        return ", ".join(map(with_error, values, errors))
    place = ", ".join(f"{key} = {entry[key][-1]:g}" for key in along)
    return (
        f"{with_error(values[-1], errors[-1])} at {place} (the last of {len(values)} points in result.json)"
    )


def unknown_in_words(name: str, entry: dict[str, Any]) -> str:
    value, stderr = math.nan if entry["value"] is None else entry["value"], entry["stderr"]
    if "degree" not in entry:
        return f"{name} = {with_error(value, stderr)}"
    known = "" if stderr is None else f", known to +- {stderr:.2g}"
    return f"{name} is a function{known}; its mean is {value:.6g}"


def findings(result: Result) -> list[tuple[str, str]]:
    """What came out, each line with its label."""
    lines = [("cause", result.cause)] if result.cause else []
    if result.estimated_error is not None:
        lines.append(("error", f"estimated {result.estimated_error:.1e}, tol {result.tol:.1e}"))
    if result.rel_l2_centered is not None and result.test_mse is not None:
        lines.append(
            ("true error", f"{result.rel_l2_centered:.1e} of the spread, test MSE {result.test_mse:.1e}")
        )
    lines += [("unknown", unknown_in_words(*each)) for each in result.unknowns.items()]
    lines += [("eigenvalue", with_error(each["value"], each["error"])) for each in result.eigenvalues]
    lines += [("output", f"{name} = {_output(each)}") for name, each in result.outputs.items()]
    lines += [("misfit", f"{name}: {value:.3g} (root mean square)") for name, value in result.misfit.items()]
    return [*lines, ("time", f"{result.solve_seconds:.2f} s")]


def how_solved(result: Result) -> list[tuple[str, str]]:
    return [
        ("model", f"{result.settings['model']} by {result.settings['solver']}"),
        ("method", _method(result.settings)),
        *(("why", reason) for reason in result.settings.get("method_reasons", ())),
    ]


def summary(result: Result) -> list[tuple[str, str]]:
    status = result.status if result.status == "converged" else f"{result.status}: {result.reason}"
    return [
        ("status", status),
        *findings(result),
        *how_solved(result),
        *(("warning", each) for each in result.warnings),
    ]
