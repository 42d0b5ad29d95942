"""Activation functions and their derivatives of any order, in NumPy."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import HermiteE, Polynomial

from rfpinn.arrays import Array

ACTIVATIONS = ("tanh", "sin", "gelu", "silu")


def of_tanh(hidden: Array, order: int) -> Array:
    """A derivative of tanh, from its values."""
    polynomial, values = Polynomial([0, 1]), np.zeros_like(hidden)
    for _ in range(order):
        polynomial = polynomial.deriv() * Polynomial([1, 0, -1])
    for coefficient in polynomial.coef[::-1]:
        values *= hidden
        values += coefficient
    return values


def of_gated(name: str, inputs: Array, order: int) -> Array:
    """A derivative of gelu or silu. Each is its input times a smooth step."""
    step = _normal_step if name == "gelu" else _logistic_step
    return inputs * step(inputs, order) + (order * step(inputs, order - 1) if order else 0)


def _logistic_step(inputs: Array, order: int) -> Array:
    return (of_tanh(np.tanh(inputs / 2), order) + (order == 0)) / 2 ** (order + 1)


def _normal_step(inputs: Array, order: int) -> Array:
    from scipy.special import ndtr

    if not order:
        return ndtr(inputs)
    return HermiteE.basis(order - 1)(-inputs) * np.exp(-(inputs**2) / 2) / math.sqrt(2 * math.pi)
