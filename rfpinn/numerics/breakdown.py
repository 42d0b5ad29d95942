"""This module defines the exception that ends an iteration whose residual or Jacobian is not finite."""


class Breakdown(Exception):
    """The residual or its Jacobian is NaN or infinite at the iterate, so no step can be computed."""
