"""Trial functions as named arrays, which is how solution files and checkpoints hold them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.models.activations import ACTIVATIONS
from rfpinn.models.expansion import Constant, DiscreteFunction, Expansion
from rfpinn.models.legendre import EUCLIDEAN, TENSOR, TOTAL, modes
from rfpinn.models.piecewise import Eigenmodes, Evolution, Patches, Piecewise, TimeSlab
from rfpinn.models.ridge import PROFILES, RidgeBasis
from rfpinn.models.structured.arrays import structured_arrays, structured_from
from rfpinn.models.structured.sums import Structured
from rfpinn.problem.problem import Problem

_MOST_MODES = 10**6
"""In one box. A file that asks for more is damaged, and listing them would take long."""


class NeedsCode(InputError):
    """The trial function is more than its arrays."""


def to_arrays(trial: DiscreteFunction) -> tuple[str, dict[str, Array]]:
    """The kind of trial function, and its arrays."""
    if isinstance(trial, Eigenmodes):
        return "modes", _patch_arrays(trial.patches) | {
            "coefficients": trial.coefficients,
            "eigenvalues": trial.eigenvalues,
        }
    if isinstance(trial, Constant | Expansion | Piecewise | Evolution | Structured):
        common = {"offsets": trial.offsets, "unknowns": trial.unknowns}
        if isinstance(trial, Constant):
            return "constant", common
        if isinstance(trial, Structured):
            return "structured", common | structured_arrays(trial)
        if isinstance(trial, Piecewise):
            return "polynomials", common | _patch_arrays(trial.patches) | {"coefficients": trial.coefficients}
        if isinstance(trial, Evolution):
            for index, epoch in enumerate(trial.epochs):
                own = _patch_arrays(epoch.patches) | {
                    "times": epoch.times,
                    "coefficients": epoch.coefficients,
                }
                common |= {f"epochs.{index}.{name}": each for name, each in own.items()}
            return "evolution", common
        basis = trial.basis
        assert isinstance(basis, RidgeBasis)
        own = {"lo": basis.lo, "hi": basis.hi, "weights": basis.weights, "phases": basis.phases}
        return basis.activation, common | own | {"coefficients": trial.coefficients}
    from rfpinn.models.fields import NetworkTrial
    from rfpinn.models.perceptron import Perceptron

    if not isinstance(trial, NetworkTrial) or type(trial.fields.network) is not Perceptron:
        raise NeedsCode(
            "a solution file holds no code, so it cannot hold a module of your own; keep that in a Lightning checkpoint"
        )
    weights = {
        name.removeprefix("network."): each.numpy() for name, each in trial.fields.state_dict().items()
    }
    activation = trial.fields.network.activation
    return "perceptron" if activation == "tanh" else f"perceptron.{activation}", weights | {
        "unknowns": trial.unknowns
    }


def _patch_arrays(patches: Patches) -> dict[str, Array]:
    arrays = {"lo": patches.lo, "hi": patches.hi, "degrees": patches.degrees, "norms": patches.norms}
    if patches.materials is not None and patches.witnesses is not None:
        arrays["witnesses"] = patches.witnesses
    return arrays


def from_arrays(kind: str, arrays: Mapping[str, Array], problem: Problem) -> DiscreteFunction:
    region, fields = problem.region, len(problem.components)
    if kind == "modes":
        patches, values = _patches(arrays, "", region.dim, problem), arrays["eigenvalues"]
        return Eigenmodes(
            patches, arrays["coefficients"].reshape(len(values), -1, patches.counts.sum()), values
        )
    offsets, unknowns = arrays["offsets"].reshape(fields), arrays["unknowns"].ravel()
    if kind == "constant":
        return Constant(offsets, unknowns)
    if kind == "structured":
        return structured_from(arrays, region, offsets, unknowns)
    if kind in PROFILES:
        lo, hi = arrays["lo"].reshape(region.dim), arrays["hi"].reshape(region.dim)
        basis = RidgeBasis(lo, hi, arrays["weights"], arrays["phases"], kind, region.space_dim)
        return Expansion(basis, arrays["coefficients"].reshape(fields, basis.width), offsets, unknowns)
    if kind == "patches":
        return Piecewise(*_from_version_1(arrays, region.dim, fields), offsets, unknowns, region.space_dim)
    if kind == "polynomials":
        patches = _patches(arrays, "", region.dim, problem)
        coefficients = arrays["coefficients"].reshape(fields, patches.counts.sum())
        return Piecewise(patches, coefficients, offsets, unknowns, region.space_dim)
    if kind == "evolution":
        count = sum(name.endswith(".times") for name in arrays)
        return Evolution(
            tuple(_epoch(arrays, f"epochs.{index}.", problem) for index in range(count)),
            offsets,
            unknowns,
        )
    family, _, activation = kind.partition(".")
    if family == "perceptron" and activation in ("", *ACTIVATIONS):
        from rfpinn.models.fields import NetworkFields
        from rfpinn.models.perceptron import Perceptron

        network = Perceptron(arrays, activation or "tanh")
        return NetworkFields(network, region, offsets, arrays["sizes"]).frozen(unknowns)
    raise ValueError(f"no trial function of kind '{kind}'")


def _patches(arrays: Mapping[str, Array], prefix: str, dim: int, problem: Problem) -> Patches:
    norms = arrays[f"{prefix}norms"].astype(int)
    lo, hi, degrees = (arrays[prefix + name].reshape(len(norms), dim) for name in ("lo", "hi", "degrees"))
    if not ((degrees >= 0).all() and (degrees + 1).prod(axis=1).max() <= _MOST_MODES):
        raise ValueError("its degrees are out of range")
    if not np.isin(norms, (TOTAL, EUCLIDEAN, TENSOR)).all():
        raise ValueError("its modes are of no known kind")
    if f"{prefix}witnesses" not in arrays:
        return Patches(lo, hi, degrees.astype(int), norms)
    witnesses = arrays[f"{prefix}witnesses"].reshape(lo.shape)
    return Patches(lo, hi, degrees.astype(int), norms, witnesses, problem.materials)


def _epoch(arrays: Mapping[str, Array], prefix: str, problem: Problem) -> TimeSlab:
    patches, fields = _patches(arrays, prefix, problem.region.space_dim, problem), len(problem.components)
    times = arrays[f"{prefix}times"]
    return TimeSlab(
        patches,
        times,
        arrays[f"{prefix}coefficients"].reshape(len(times) - 1, -1, fields, patches.counts.sum()),
    )


def _from_version_1(arrays: Mapping[str, Array], dim: int, fields: int) -> tuple[Patches, Array]:
    """There, a box held products of bounded total index of some functions, each given as a Legendre series."""
    series, lo, hi = arrays["modes"], arrays["lo"].reshape(-1, dim), arrays["hi"].reshape(-1, dim)
    length, count = series.shape
    if max(length, count) ** dim > _MOST_MODES:
        raise ValueError("its degrees are out of range")
    kept = np.indices((count,) * dim).sum(axis=0) < count
    tensors = np.zeros((len(lo), fields, *kept.shape))
    tensors[:, :, kept] = arrays["coefficients"].reshape(len(lo), fields, -1)
    for _ in range(dim):  # each turn expands the first axis and moves it to the end
        tensors = np.tensordot(tensors, series / np.sqrt(2 * np.arange(length) + 1)[:, None], axes=(2, 1))
    patches = Patches(lo, hi, np.full(lo.shape, length - 1), np.full(len(lo), TENSOR))
    indices = modes((length - 1,) * dim, TENSOR).indices
    return patches, tensors[:, :, *indices.T].swapaxes(0, 1).reshape(fields, -1)
