"""This package estimates unknown constants and functions from observations."""
