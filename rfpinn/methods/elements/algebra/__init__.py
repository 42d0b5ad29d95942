"""This package solves the linear systems of the element method."""
