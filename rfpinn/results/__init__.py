"""This package holds what both a `Solution` and its plots need to report on a solve.

`result.py` defines the record that becomes result.json, and `summary.py` puts that record into words.
`methods.py` reads from it the method and its size, by which runs are compared.
`evaluation.py` evaluates formulas of a solution at given points, and `error_scales.py` gives the sizes by which
true errors are divided.
"""
