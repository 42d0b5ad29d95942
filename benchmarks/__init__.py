"""This package holds the measurements that docs/performance.md and docs/accuracy.md report.

`speed.py` times rfpinn against other solvers. It takes its problems from `problems.py` and the solvers' settings from
`settings.py`, and runs each solver of `peers/` in a process of `worker.py`. `ordinary.py` times ordinary differential
equations against SciPy, and `scale.py` measures how the cost grows. `calibration.py` checks the status and the error
estimate of solves on the random problems of `generated/`. `fuzz.py` feeds damaged input to the parsers, and
`pictures.py` draws the pictures in the docs.
"""
