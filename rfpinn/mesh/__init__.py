"""This package tiles a region with axis-aligned cells, which curved boundaries and interfaces may cut.

Read `mesh.py` first: it defines cells and elements, and gives quadrature on them. `faces.py` holds the faces and
finds which cells touch. `initial_mesh.py` builds the coarsest mesh that follows a problem's geometry and data.
`place_quadrature.py` integrates over a place that a problem file names, such as `x = 1` or a shape's surface.
`edge_ends.py` finds the vertices on the boundary of a mesh in the plane.
`wedges.py` finds the corners and edges of a region in two or three dimensions, with their angles.
Polynomials and their degrees are no part of a mesh; they belong to `rfpinn.methods.elements`.
"""
