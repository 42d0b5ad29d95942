"""This package holds numerical algorithms that know nothing of PDEs."""
