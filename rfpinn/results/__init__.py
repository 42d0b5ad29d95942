"""This package holds the record of a solve, and evaluates formulas of its solution."""
