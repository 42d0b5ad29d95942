"""Boxes, blocks of unknowns, faces, test functions and assembly."""
