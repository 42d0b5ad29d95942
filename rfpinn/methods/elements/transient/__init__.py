"""This package integrates initial value problems in time."""
