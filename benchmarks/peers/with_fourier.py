"""This module solves the Kuramoto-Sivashinsky equation by a Fourier spectral method.

The equation is u_t + a u u_x + b u_xx + c u_xxxx = 0, and it is advanced by the fourth-order exponential Runge-Kutta
scheme (ETDRK4) of Cox and Matthews (2002).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import Benchmark

# These are the coefficients a, b and c.
_ADVECTION = 100 / 16
_ANTIDIFFUSION = 100 / 16**2
_HYPERDIFFUSION = 100 / 16**4

_CONTOUR_POINTS = 16
"""The scheme's weights cancel badly near zero, so they are means over a circle (Kassam and Trefethen, 2005)."""


def solve(problem: Benchmark, seed: int, modes: int, steps: int) -> Callable[[Any], Any]:
    """Solve the problem on a grid of `modes` points, in `steps` equal time steps. Nothing is random."""
    x, k, dt = 2 * np.pi * np.arange(modes) / modes, np.arange(modes // 2 + 1.0), 1 / steps
    rates = dt * (_ANTIDIFFUSION * k**2 - _HYPERDIFFUSION * k**4)
    z = rates[:, None] + np.exp(1j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
    exp_z, half_step, whole_step = np.exp(z), np.exp(rates / 2), np.exp(rates)
    midway, first, middle, last = (
        dt * weight.mean(axis=1).real
        for weight in (
            (np.exp(z / 2) - 1) / z,
            (exp_z * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (exp_z * (z - 2) + 2 + z) / z**3,
            (exp_z * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    advection_symbol = -0.5j * _ADVECTION * k

    def nonlinear_term(spectrum: Any) -> Any:
        return advection_symbol * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    u, snapshots = np.fft.rfft(np.cos(x) * (1 + np.sin(x))), {}
    for step in range(1, steps + 1):
        at_start = nonlinear_term(u)
        a = half_step * u + midway * at_start
        at_a = nonlinear_term(a)
        at_b = nonlinear_term(half_step * u + midway * at_a)
        at_end = nonlinear_term(half_step * a + midway * (2 * at_b - at_start))
        u = whole_step * u + first * at_start + middle * (at_a + at_b) + last * at_end
        if step / steps in problem.times:
            snapshots[step / steps] = u * np.where((k == 0) | (k == k[-1]), 1, 2) / modes

    def evaluate(points: Any) -> Any:
        values = np.empty(len(points))
        for time, spectrum in snapshots.items():
            is_at_time = points[:, 1] == time
            values[is_at_time] = np.polyval(spectrum[::-1], np.exp(1j * points[is_at_time, 0])).real
        return values

    return evaluate
