"""This package solves a problem with hp-adaptive spectral elements on cut cells.

An element is a cell of a mesh of boxes, with a polynomial for each field and a degree for each axis.
A hybridised discontinuous Galerkin method couples the elements where it applies, and least squares does so elsewhere.
Every solution is computed twice: in a base space, and in an enriched space of higher degrees on the same mesh.
Their difference estimates the error, and the highest modes of the enriched solution show where and how to refine.

Read the parts in this order:

1. `method.py` is the entry point, and `options/` holds its tuning numbers.
2. `applicability.py`, `degrees.py` and `discretisation.py` choose the form, the degrees and the first mesh.
3. `space/` holds the polynomials, `forms/` the discrete equations, and `algebra/` their solution.
4. `adaptivity/` turns error indicators into a finer mesh and higher degrees.
5. `steady/`, `eigen/` and `transient/` each run the adaptive loop for one kind of problem.
6. `result_settings.py` describes a solution for the result file, and `checkpoint.py` saves the state of a solve.
"""
