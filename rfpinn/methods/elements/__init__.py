"""This package solves a problem with hp-adaptive spectral elements on cut cells.

The mesh consists of boxes, called cells. An element is the part of a cell that one material fills, with a polynomial
for each field and a degree for each axis. It is *cut* if a boundary or an interface passes through its cell.
A hybridised discontinuous Galerkin method couples the elements where it applies, and least squares does so elsewhere.
Every solution is computed twice: in a base space, and in an enriched space of higher degrees on the same mesh.
Their difference estimates the error, and the highest modes of the enriched solution show where and how to refine.

These words are used throughout:

- A *field* is one scalar component of the solution. Its `Scales` give it an *offset* and a typical *size*, also
  called its scale. The degrees of freedom (DOFs) describe the *scaled* field, (u - offset) / size.
  A field is *at rest* where it equals its offset.
- A *mode* is one basis polynomial of an element. A *trace* is a separate polynomial on a face between elements.
- A *layout* is a mesh with its degrees. A *round* solves on one layout, estimates the error and refines.
- The *unknowns* are the constants and functions that an inverse problem fits to its observations.
- The *place* of a condition is the set on which it holds, and is a union of `Clause`s.
  A *slit* is a flat place inside the domain that carries boundary conditions, and a *pin* is a condition at points.
- *Narrow data* are features of a formula, such as a sharp peak, that could fall between the quadrature points.
  The *missed load* is the part of their integral that the quadrature misses.

Read the parts in this order:

1. `method.py` is the entry point, and `options/` holds its tuning numbers.
2. `applicability.py`, `degrees.py` and `discretisation.py` choose the form, the degrees and the first mesh.
3. `space/` holds the polynomials, `forms/` the discrete equations, and `algebra/` their solution.
4. `adaptivity/` turns error indicators into a finer mesh and higher degrees.
5. `steady/`, `eigen/` and `transient/` each run the adaptive loop for one kind of problem.
6. `result_settings.py` describes a solution for the result file, and `checkpoint.py` saves the state of a solve.
7. `resonance/` uses the elements to search a family for parameter values at which its equations are singular.
"""
