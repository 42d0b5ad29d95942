"""This package assembles the discrete equations: hybridised discontinuous Galerkin, or least squares."""
