"""Random Fourier features (Rahimi and Recht), with the frequency distributions that rfpinn offers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.errors import InputError, require_choice, require_count, require_flag, require_positive
from rfpinn.geometry.region import Region
from rfpinn.geometry.sampling import unit_points
from rfpinn.geometry.shapes.ball import directions
from rfpinn.models.model import LOW_DIMENSION, FeatureModel, Spectrum
from rfpinn.models.ridge import RidgeBasis

KERNELS = ("gaussian", "laplace")
FEATURE_MAPS = ("cosine", "fourier")
_PER_AXIS = 6


def kernel_frequencies(kernel: str, count: int, dim: int, rng: Rng) -> Array:
    """Draws whose features approximate exp(-|x - y|^2 / 2) or exp(-|x - y|_1)."""
    return rng.standard_normal((count, dim)) if kernel == "gaussian" else rng.standard_cauchy((count, dim))


def with_phases(frequencies: Array, count: int, feature_map: str, rng: Rng) -> tuple[Array, Array]:
    """`count` cosines: each with a random phase, or in pairs that make a cosine and a sine."""
    if feature_map == "cosine":
        return frequencies, rng.uniform(0, 2 * np.pi, count)
    return np.repeat(frequencies, 2, axis=0)[:count], np.resize([0, -np.pi / 2], count)


@dataclass(frozen=True)
class RandomFeatures(FeatureModel):
    """What is left `None` is chosen by the solver.

    `sigma` is the standard deviation of Gaussian frequencies, or the scale of Cauchy ones, in the
    user's units. Patches are used only while features, sigma, kernel and feature_map are all left open.
    """

    name: ClassVar[str] = "rf"
    features: int | None = None
    sigma: float | None = None
    kernel: str | None = None
    feature_map: str | None = None
    patches: bool = True

    def __post_init__(self) -> None:
        require_count("model.features", self.features)
        require_positive("model.sigma", self.sigma)
        require_flag("model.patches", self.patches)
        if self.kernel is not None:
            require_choice("model.kernel", self.kernel, (*KERNELS, "band"))
        if self.feature_map is not None:
            require_choice("model.feature_map", self.feature_map, FEATURE_MAPS)
        if self.kernel == "band" and self.sigma is not None:
            raise InputError(
                "model.sigma belongs to the gaussian and laplace kernels; the band follows from model.features"
            )

    @property
    def scale_is_given(self) -> bool:
        return self.sigma is not None

    @property
    def fills_band(self) -> bool:
        return self._kernel == "band"

    @property
    def allows_patches(self) -> bool:
        return self.patches and (self.features, self.sigma, self.kernel, self.feature_map) == (None,) * 4

    @property
    def _kernel(self) -> str:
        return self.kernel or ("band" if self.sigma is None else "gaussian")

    @property
    def _feature_map(self) -> str:
        return self.feature_map or ("fourier" if self.fills_band else "cosine")

    def draw(self, region: Region, count: int, spectrum: Spectrum, rng: Rng) -> RidgeBasis:
        half = (region.hi - region.lo) / 2
        distinct = count if self._feature_map == "cosine" else (count + 1) // 2
        if self.fills_band:
            frequencies = _band(distinct, spectrum, rng) / half
        else:
            unit = kernel_frequencies(self._kernel, distinct, region.dim, rng)
            frequencies = unit * self.sigma if self.sigma else spectrum.shaped(unit) / (2 * half)
        weights, phases = with_phases(frequencies, count, self._feature_map, rng)
        if self.fills_band and count > 2:
            weights[-1], phases[-1] = 0, 0  # an exact constant, for fields that are mostly their mean
        return RidgeBasis(region.lo, region.hi, weights, phases, "cos", region.space_dim)

    def describe(self, basis: RidgeBasis) -> dict[str, Any]:
        sizes = np.abs(basis.weights)
        measured = np.median(sizes) if self._kernel == "laplace" else np.sqrt((sizes**2).mean())
        return {
            "kernel": self._kernel,
            "feature_map": self._feature_map,
            "sigma": self.sigma or float(measured),
        }


def _band(count: int, spectrum: Spectrum, rng: Rng) -> Array:
    """Frequencies that fill an ellipsoid evenly; in high dimension, Gaussian ones and some along each axis."""
    dim = len(spectrum.radii)
    if dim <= LOW_DIMENSION:
        unit = unit_points(count, dim + 1, "sobol", rng)
        unit[:, 1] /= 2  # a frequency and its negative give the same features, so half the ball is enough
        radius = (rng.permutation(count) + rng.uniform(0.25, 0.75, count)) / count if dim == 1 else unit[:, 0]
        return spectrum.shaped(directions(unit[:, 1:]) * np.sin(np.pi / 2 * radius[:, None]) ** (1 / dim))
    frequencies = spectrum.shaped(rng.standard_normal((count, dim)))[::-1].copy()
    # Sums of functions of one coordinate are common, and need only a few features each.
    each = min(3 * _PER_AXIS, count // (3 * dim))
    if each >= _PER_AXIS // 2:
        rows = np.arange(each * dim)
        frequencies[rows] = 0
        frequencies[rows, rows % dim] = (
            (rows // dim + rng.uniform(0.25, 0.75, len(rows))) * each / 12 * np.pi / 3
        )
    return frequencies
