"""The solution file: arrays in safetensors, and the problem and result as JSON in its metadata."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save as serialise

from rfpinn.errors import InputError
from rfpinn.files import replacing, strict_json
from rfpinn.models.archive import from_arrays, to_arrays
from rfpinn.models.expansion import DiscreteFunction
from rfpinn.models.piecewise import Eigenmodes
from rfpinn.problem.problem import Problem, from_spec
from rfpinn.problem.reader import Reader
from rfpinn.results.result import Result, from_json

FILE_NAME = "solution.safetensors"
FORMAT, VERSION = "rfpinn.solution", 2
_OBSERVED, _TABLE = "observations.", "tables."


def save(path: Path, problem: Problem, trial: DiscreteFunction, result: Result) -> None:
    kind, arrays = to_arrays(trial)
    metadata = {"format": FORMAT, "format_version": str(VERSION), "kind": kind}
    spec = problem.to_dict()
    # The header holds at most 100 MB, so tables go among the arrays.
    arrays |= {
        _OBSERVED + name: np.array(each, dtype=float) for name, each in spec.pop("observations", {}).items()
    }
    arrays |= {_TABLE + name: np.array(each.pop("rows")) for name, each in spec.get("tables", {}).items()}
    metadata |= {"problem": strict_json(spec), "result": strict_json(asdict(result))}
    tensors = {name: np.ascontiguousarray(each, dtype=np.float64) for name, each in arrays.items()}
    with replacing(path / FILE_NAME if path.is_dir() else path) as partial:
        partial.write_bytes(serialise(tensors, metadata))


def load(path: Path) -> tuple[Problem, DiscreteFunction, Result]:
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"there is no solution at {path}")
    try:
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(f"{path} is a safetensors file, but not an rfpinn solution")
            if int(metadata["format_version"]) > VERSION:
                raise InputError(
                    f"{path} has format version {metadata['format_version']}, and this rfpinn reads up to {VERSION}; upgrade rfpinn"
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except InputError:
        raise
    except (SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is truncated or is not a solution file ({error})") from None
    try:
        spec = json.loads(metadata["problem"])
        entries = [
            spec.get("observations"),
            *(shape.get("polygon") for shape in spec.get("shapes", {}).values()),
            *(table.get("file") for table in spec.get("tables", {}).values()),
        ]
        if any(map(Reader.names_file, entries)):
            raise ValueError("it names another file")
        for name in [each for each in arrays if each.startswith(_OBSERVED)]:
            spec.setdefault("observations", {})[name.removeprefix(_OBSERVED)] = arrays.pop(name).tolist()
        for name, table in spec.get("tables", {}).items():
            table["rows"] = arrays.pop(_TABLE + name).tolist()
        problem = from_spec(spec)
        trial = from_arrays(metadata["kind"], arrays, problem)
        if isinstance(trial, Eigenmodes) and trial.is_complex:
            problem = problem.for_complex_modes
        trial.unknowns.reshape(len(problem.fitted))
        trial.derivatives(problem.region.lo[None], [(len(problem.components) - 1, ())])
        return problem, trial, from_json(json.loads(metadata["result"]))
    except (KeyError, ValueError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {str(error).splitlines()[0]})"
        ) from None
