"""This package fits sums of products, sparse polynomials and radial polynomials in many coordinates."""
