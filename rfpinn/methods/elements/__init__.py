"""This package holds hp-adaptive spectral elements on cut cells."""
