"""This package tiles a region with axis-aligned cells, which curved boundaries may cut."""
