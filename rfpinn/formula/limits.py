"""These limits cap the size of a user's input.

They lie far above real use. Input past a limit is refused before it can exhaust time or memory. The manual
lists them in docs/problem-file.md.
"""

MAX_PROBLEM_BYTES = 2**20
"""A problem file holds at most this many bytes."""

MAX_TABLE_BYTES = 2**30
"""A table file holds at most this many bytes. A zipped file is measured as if it were unpacked."""

MAX_YAML_NODES = 100_000
"""A problem file has at most this many entries once its YAML aliases are expanded."""

MAX_YAML_DEPTH = 20
"""The lists and mappings of a problem file nest at most this deep."""

MAX_FORMULA_LENGTH = 20_000
"""The text of one formula has at most this many characters."""

MAX_NESTING = 50
"""Brackets and calls nest at most this deep, and so do names that are defined through one another."""

MAX_FORMULA_DEPTH = 250
"""No chain of operations in a formula is longer than this, once its names and derivatives are written out."""

MAX_FORMULA_NODES = 300_000
"""At most this many graph nodes are built for one problem, including those of its derivatives."""

MAX_DERIVATIVE_ORDER = 8
"""A derivative of a field has at most this order."""

MAX_DIMENSION = 2_000
"""A domain has at most this many coordinates."""

MAX_FIELDS = 64
"""A problem has at most this many fields."""

MAX_MATRIX_SIZE = 64
"""A matrix in a formula has at most this many rows, and at most this many columns."""

MAX_PLACE_CLAUSES = 256
"""The place of a condition expands to at most this many alternatives joined by `or`."""

MAX_OUTPUTS = 256
"""A problem asks for at most this many outputs."""

MAX_EIGENVALUES = 200
"""An eigenproblem asks for at most this many eigenvalues."""

MAX_TABLE_ARGUMENTS = 4
"""A function that is interpolated from a table has at most this many arguments."""

MAX_SCATTERED_CUBIC_ROWS = 5_000
"""A cubic interpolant of scattered points takes at most this many rows, since fitting it is a dense solve."""

MAX_NAMES_IN_MESSAGE = 8
"""An error message lists at most this many coordinates, since a domain can have thousands."""
