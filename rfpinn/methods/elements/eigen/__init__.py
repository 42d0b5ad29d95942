"""This package solves eigenproblems by Galerkin's method, on one adaptive mesh for all the wanted eigenfunctions.

Read the files in this order:

1. `scaling.py` gives the fields their relative sizes.
2. `pencil.py` finds the eigenvalues nearest a given number, on one layout.
3. `polishing.py` makes small eigenvalues, and small parts of complex ones, accurate relative to their own size.
4. `eigenvalues.py` compares them with those of the enriched space, and decides what is zero.
5. `eigenfunctions.py` normalises the eigenvectors, and turns them into functions.
6. `estimator.py` estimates the errors of both.
7. `skipped_modes.py` looks for places where both spaces could lack a mode.
8. `refinement.py` chooses the shift, and runs one round of the adaptive loop.
"""
