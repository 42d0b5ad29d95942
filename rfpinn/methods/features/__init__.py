"""This package holds the paper's method: least-squares collocation with global random features."""
