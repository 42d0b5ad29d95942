"""This package holds the methods that solve a problem, the choice among them, and the loop that runs them.

Read `base.py` first for what a method is, then `selection.py` for which one is used, and `driver.py` for how it is run.
Each method has a package of its own, whose `method.py` is the way in. No method imports another.

- `features` is the paper's method: least-squares collocation with global random features.
- `lowrank` fits sums of products, sparse polynomials and radial polynomials in many coordinates.
- `elements` holds hp-adaptive spectral elements on cut cells, with implicit steps in time.
"""
