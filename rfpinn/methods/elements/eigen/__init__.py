"""This package solves eigenproblems by Galerkin's method, on one adaptive mesh for all the wanted eigenfunctions.

Read the files in this order:

1. `pencil.py` finds the eigenvalues nearest a given number, on one layout.
2. `eigenfunctions.py` normalises the eigenvectors, and turns them into functions.
3. `estimator.py` estimates their errors from the eigenpairs of the enriched space.
4. `refinement.py` runs one round of the adaptive loop.
"""
