"""This package solves steady problems by the adaptive loop: solve, estimate, mark and refine.

Least squares treats time as one more axis, so it takes problems with a time through this loop as well.
Read the files in this order:

1. `refinement.py` runs one round of the loop.
2. `nonlinear_solve.py` solves the discrete equations on one layout.
3. `enrichment.py` corrects that solution in the enriched space, and `estimator.py` turns the correction into an
   estimate. `error_weights.py` discounts the places where a field is infinite, `rounding_noise.py` adds the effect of
   rounded quadrature points, and `error_sources.py` traces the error to elements. `reversed_diffusion.py` guards
   against roots that jump where a diffusivity changes its sign.
4. `null_space.py` tests whether the solution is unique, and `diagnosis.py` says why a solve cannot reach `tol`.
"""
