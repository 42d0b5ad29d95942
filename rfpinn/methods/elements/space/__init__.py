"""This package holds the polynomial spaces on a mesh, and their degrees of freedom."""
