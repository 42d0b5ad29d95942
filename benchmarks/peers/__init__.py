"""This package has a module `with_<solver>.py` for each solver of the speed benchmark.

Each has `solve(problem, seed, **settings)`, which returns the solution as a function. That function maps points of
shape (points, coordinates) to values of shape (points,), or (fields, points). FastLSQ and pyRFM share
`collocation.py`, and `ngsolve_everyday.py` holds NGSolve's engineering problems.
"""
