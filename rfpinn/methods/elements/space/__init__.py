"""This package holds the discrete spaces of the element methods, and their degrees of freedom (DOFs).

A field is a polynomial on each element, with no continuity between elements. Elements are coupled only through
traces, which are separate polynomials on the faces. Nothing here depends on the equation that is solved.
Quadrature `Nodes` are *owned* by whatever their `owners` index, which is an element unless a docstring says otherwise.

Read the files in this order:

1. `polynomial_space` defines the polynomials on the elements, and groups similar elements into batches.
2. `trace_space` defines the polynomials on the faces.
3. `quadrature_basis` tabulates both kinds at a set of quadrature points.
4. `dof_map` numbers all DOFs, evaluates a DOF vector at points, and integrates against the test functions.
5. `graded_quadrature` gives finer rules for integrals that appear inside an equation.
"""
