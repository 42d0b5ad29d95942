"""Least squares, Gauss-Newton, the choice of features, refinement and the error estimate."""
