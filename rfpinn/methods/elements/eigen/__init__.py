"""This package solves eigenproblems by adaptive refinement."""
