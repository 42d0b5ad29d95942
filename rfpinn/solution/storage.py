"""The solution file: arrays in safetensors, and the problem and result as JSON in its metadata."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save as serialise

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.files import replacing, strict_json
from rfpinn.models.expansion import Constant, Expansion, Trial
from rfpinn.models.patches import Modes, Patches
from rfpinn.models.ridge import ACTIVATIONS, RidgeBasis
from rfpinn.problem.problem import Problem, from_spec
from rfpinn.solution.result import Result

FILE_NAME = "solution.safetensors"
FORMAT, VERSION = "rfpinn.solution", 1


def save(path: Path, problem: Problem, trial: Trial, result: Result) -> None:
    kind, arrays = _arrays_of(trial)
    metadata = {"format": FORMAT, "format_version": str(VERSION), "kind": kind}
    metadata |= {"problem": strict_json(problem.to_dict()), "result": strict_json(asdict(result))}
    tensors = {
        name: np.ascontiguousarray(each, dtype=np.float64)
        for name, each in (arrays | {"unknowns": trial.unknowns}).items()
    }
    with replacing(path / FILE_NAME if path.is_dir() else path) as partial:
        partial.write_bytes(serialise(tensors, metadata))


def _arrays_of(trial: Trial) -> tuple[str, dict[str, Array]]:
    if isinstance(trial, Constant):
        return "constant", {"offsets": trial.offsets}
    if isinstance(trial, Expansion):
        space = trial.space
        arrays = {
            "lo": space.lo,
            "hi": space.hi,
            "coefficients": trial.coefficients,
            "offsets": trial.offsets,
        }
        if isinstance(space, Patches):
            return "patches", arrays | {"modes": space.modes.series}
        assert isinstance(space, RidgeBasis)
        return space.activation, arrays | {"weights": space.weights, "phases": space.phases}
    from rfpinn.models.fields import NetworkTrial
    from rfpinn.models.perceptron import Perceptron

    if not isinstance(trial, NetworkTrial) or type(trial.fields.network) is not Perceptron:
        raise InputError(
            "a solution file holds no code, so it cannot hold a module of your own; keep that in a Lightning checkpoint"
        )
    return "perceptron", {
        name.removeprefix("network."): each.numpy() for name, each in trial.fields.state_dict().items()
    }


def load(path: Path) -> tuple[Problem, Trial, Result]:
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
            *(entry for shape in spec.get("shapes", {}).values() for entry in shape.values()),
        ]
        if any(isinstance(entry, str) for entry in entries):
            raise ValueError("it names another file")
        problem = from_spec(spec)
        trial = _trial_of(metadata["kind"], arrays, problem)
        trial.derivatives(problem.region.lo[None], [(len(problem.fields) - 1, ())])
        return problem, trial, Result(**json.loads(metadata["result"]))
    except (KeyError, ValueError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {str(error).splitlines()[0]})"
        ) from None


def _trial_of(kind: str, arrays: Mapping[str, Array], problem: Problem) -> Trial:
    region, fields = problem.region, len(problem.fields)
    offsets, unknowns = arrays["offsets"].reshape(fields), arrays["unknowns"].reshape(len(problem.unknowns))
    if kind == "constant":
        return Constant(offsets, unknowns)
    if kind == "perceptron":
        from rfpinn.models.fields import NetworkFields
        from rfpinn.models.perceptron import Perceptron

        layers = range(sum(name.startswith("weights.") for name in arrays))
        network = Perceptron(
            [arrays[f"weights.{each}"] for each in layers], [arrays[f"biases.{each}"] for each in layers]
        )
        return NetworkFields(network, region, offsets, arrays["sizes"]).frozen(unknowns)
    lo, hi = arrays["lo"].reshape(-1, region.dim), arrays["hi"].reshape(-1, region.dim)
    space: Patches | RidgeBasis
    if kind == "patches" and arrays["modes"].shape[1] ** region.dim <= 10**6:
        space = Patches(lo, hi, Modes(arrays["modes"]), region.space_dim)
    elif kind in ACTIVATIONS:
        space = RidgeBasis(lo, hi, arrays["weights"], arrays["phases"], kind, region.space_dim)
    else:
        raise ValueError(f"no trial function of kind '{kind}' and these sizes")
    return Expansion(space, arrays["coefficients"].reshape(len(lo), fields, space.width), offsets, unknowns)
