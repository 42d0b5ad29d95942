"""This package looks for resonances and buckling loads within the ranges of the varied parameters.

At a resonance the linearised equations are singular. If the load excites it only weakly, the solution has a peak
so narrow that every discretisation of the parameter steps over it, and two of them agree on a smooth, wrong answer.
So the operator itself is examined, whichever method solves the family.

1. `members.py` discretises the linearised equations of single members of the family, all on one mesh of space.
   `wavenumbers.py` says how fine that mesh has to be.
2. `search.py` follows them along lines through the ranges, with the algorithm of `numerics/singular_points.py`.
"""
