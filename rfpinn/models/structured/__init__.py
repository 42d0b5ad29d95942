"""Trial functions for many coordinates, all built from polynomials of one coordinate."""
