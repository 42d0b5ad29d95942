"""A Fourier code for Kuramoto-Sivashinsky, by the exponential Runge-Kutta scheme of Cox and Matthews (2002)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import Benchmark

_ADVECTION, _ANTIDIFFUSION, _HYPERDIFFUSION = 100 / 16, 100 / 16**2, 100 / 16**4
_CONTOUR_POINTS = 16
"""The scheme's weights cancel badly near zero, so they are means over a circle (Kassam and Trefethen, 2005)."""


def solve(problem: Benchmark, seed: int, modes: int, steps: int) -> Callable[[Any], Any]:
    x, k, dt = 2 * np.pi * np.arange(modes) / modes, np.arange(modes // 2 + 1.0), 1 / steps
    rates = dt * (_ANTIDIFFUSION * k**2 - _HYPERDIFFUSION * k**4)
    z = rates[:, None] + np.exp(1j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
    grown, half_step, whole_step = np.exp(z), np.exp(rates / 2), np.exp(rates)
    midway, first, middle, last = (
        dt * each.mean(axis=1).real
        for each in (
            (np.exp(z / 2) - 1) / z,
            (grown * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (grown * (z - 2) + 2 + z) / z**3,
            (grown * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    slope = -0.5j * _ADVECTION * k

    def force(spectrum: Any) -> Any:
        return slope * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    u, kept = np.fft.rfft(np.cos(x) * (1 + np.sin(x))), {}
    for step in range(1, steps + 1):
        at_start = force(u)
        a = half_step * u + midway * at_start
        at_a = force(a)
        at_b = force(half_step * u + midway * at_a)
        at_end = force(half_step * a + midway * (2 * at_b - at_start))
        u = whole_step * u + first * at_start + middle * (at_a + at_b) + last * at_end
        if step / steps in problem.times:
            kept[step / steps] = u * np.where((k == 0) | (k == k[-1]), 1, 2) / modes

    def evaluate(points: Any) -> Any:
        values = np.empty(len(points))
        for time, spectrum in kept.items():
            now = points[:, 1] == time
            values[now] = np.polyval(spectrum[::-1], np.exp(1j * points[now, 0])).real
        return values

    return evaluate
