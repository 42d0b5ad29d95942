"""This package solves steady problems by adaptive refinement."""
