"""This module says how small an error must be before a stall is blamed on rounding, as `causes.PRECISION_LIMIT` does.

The levels apply to a relative error, or to a scaled residual norm, that has stopped falling. They lie far above the
unit round-off, because an ill-conditioned system amplifies it. A stall can have other causes too, so the less else
a method knows, the lower the level that it uses.
"""

POSSIBLE_ROUNDING_LEVEL = 1e-8
"""A stall above this is never put down to rounding. One below it needs further evidence, such as a mesh that resolves
the solution, or many rounds of refinement without progress."""

LIKELY_ROUNDING_LEVEL = 1e-10
"""A method that has given up blames rounding below this, although it has no evidence beyond the stall."""

FEATURE_ROUNDING_LEVEL = 1e-11
"""Random features use this in place of `LIKELY_ROUNDING_LEVEL`. Above it they blame the user's settings or the number
of features, so the value trades advice to change those against advice to ask for a larger tol."""

CERTAIN_ROUNDING_LEVEL = 1e-12
"""Below this, even a short stall is put down to rounding, and no further evidence is awaited."""
