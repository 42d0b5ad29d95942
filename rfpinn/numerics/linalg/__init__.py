"""This package holds dense and sparse linear algebra."""
