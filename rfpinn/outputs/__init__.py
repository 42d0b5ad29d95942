"""Integrals, extremes and point values of a solution, and their errors."""
