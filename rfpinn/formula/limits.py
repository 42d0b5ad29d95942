"""Bounds on input, far above real use, past which it is refused before it can cost time or memory."""

PROBLEM_BYTES = 2**20
TABLE_BYTES = 2**30
YAML_NODES = 100_000
YAML_DEPTH = 20
FORMULA_LENGTH = 20_000
NESTING = 50
"""Brackets and calls inside one another, and names defined through one another."""
FORMULA_DEPTH = 250
"""The longest chain of operations in a formula, with its names and derivatives written out."""
FORMULA_NODES = 300_000
"""Operations built for one problem, derivatives included."""
DERIVATIVE_ORDER = 8
DIMENSION = 2_000
FIELDS = 64
MATRIX_SIZE = 64
PLACE_CLAUSES = 256
OUTPUTS = 256
EIGENVALUES = 200
TABLE_ARGUMENTS = 4
SCATTERED_CUBIC_ROWS = 5_000
