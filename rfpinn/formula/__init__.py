"""Formulas: tokens, grammar, expression graphs, calculus and compiled programs."""
