"""The settings tried for each solver on each problem, cheapest first.

The peers' come from scans over features, bandwidth, ridge, points, order and steps, scored against
the exact solution. That search is not counted in their time. pyRFM and NGSolve stop at three dimensions.
"""

from __future__ import annotations

from typing import Any

from benchmarks.problems import PROBLEMS

Settings = dict[str, Any]


def _fit(
    features: int, steps: int, weight: float = 100, inside: float = 1.4, edge: int = 0, **more: Any
) -> Settings:
    points = {"interior": int(inside * features), "boundary": edge or int(12 * features**0.5)}
    return {"features": features, **points, "steps": steps, "weight": weight, **more}


def _pinn(layers: list[int], lbfgs: int, weight: float, interior: int = 800, boundary: int = 160) -> Settings:
    return {
        "layers": layers,
        "interior": interior,
        "boundary": boundary,
        "adam": 300,
        "lbfgs": lbfgs,
        "weight": weight,
    }


def _elements(*choices: tuple[int, int, int]) -> list[Settings]:
    return [{"cells": cells, "order": order, "steps": steps} for cells, order, steps in choices]


SETTINGS: dict[str, dict[str, list[Settings]]] = {
    "rfpinn": {name: [{"tol": tol} for tol in (1e-3, 1e-5, each.target)] for name, each in PROBLEMS.items()},
    "rfpinn, settings given": {
        "elliptic": [
            {"features": count, "interior": int(1.35 * count), "boundary": 160}
            for count in (200, 280, 300, 320)
        ],
    },
    "fastlsq": {
        "elliptic": [_fit(count, 4, scale=12, mu=1e-26) for count in (240, 350, 380, 400)],
        "allen_cahn": [_fit(2900, 2, 3000, scale=60, mu=1e-24)],
        "poisson_8d": [
            _fit(count, 2, 1, 0.9, int(1.3 * count), scale=0.04, mu=1e-26) for count in (700, 2300)
        ],
        "poisson_5d": [_fit(count, 1, 10, 1.3, count, scale=0.4, mu=1e-26) for count in (500, 900, 1400)],
        "burgers": [_fit(1200, 4, 10, 3, scale=[40, 6], mu=1e-12)],
    },
    "pyrfm": {
        "elliptic": [_fit(count, 4, patches=1, scale=8.5) for count in (200, 280, 300, 320)],
        "allen_cahn": [_fit(count, 2, patches=1, scale=37) for count in (1500, 1850)],
        "burgers": [_fit(200, 4, 100, 18, 400, patches=[6, 1], scale=2, kind="RFTanH", damp=1e-8)],
    },
    "ngsolve": {
        "elliptic": _elements((4, 6, 3), (4, 9, 4), (4, 10, 5), (6, 8, 5)),
        "allen_cahn": _elements((20, 5, 2), (20, 7, 2), (20, 8, 2)),
        "burgers": _elements((14, 8, 1000), (20, 8, 1000), (20, 8, 2000)),
    },
    "deepxde": {
        "elliptic": [_pinn([100], 2200, 1000)],
        "allen_cahn": [_pinn([100], 300, 1e5, 2500, 400)],
        "poisson_8d": [_pinn([32], 500, 10, 500, 500)],
        "poisson_5d": [_pinn([32], 600, 100, 500, 500)],
        "burgers": [_pinn([20, 20, 20], 1000, 1, 2500, 240)],
    },
}
