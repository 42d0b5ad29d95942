"""This package turns error indicators into a refined mesh and higher degrees."""
