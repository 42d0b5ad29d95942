"""Solves on one fixed space: Newton, Gauss-Newton, continuation, inverse fits and steps in time."""
