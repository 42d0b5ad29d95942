"""This package solves the algebraic equations that the discrete forms on elements lead to.

Read its files in this order:

    elimination.py      factorises a matrix that is given element by element, by static condensation
    systems.py          presents a steady problem on one mesh to Newton's method
    initial_values.py   computes the state from which time stepping starts
    rounding_check.py   tests whether rounding has spoilt a factorisation in a way that no estimate would show
"""
