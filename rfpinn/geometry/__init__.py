"""This package describes the region in which a problem is posed, samples points in it, and integrates over it.

The region itself comes first:

- `shapes/` defines `Shape` and the primitive shapes, and `rotated.py` rotates any of them.
- `csg.py` combines shapes by constructive solid geometry.
- `region.py` adds time and varied parameters, and answers queries about membership and normals.
- `sampling.py` scatters points in the region and on its boundary.

Quadrature on cells that a curved or slanted surface cuts comes next:

- `dimension_reduction.py` states the algorithm.
- `quadrics.py` and `level_sets.py` supply its two kinds of surface, and `surfaces.py` puts both behind one interface.
- `line_sweep.py` turns the algorithm's line segments into volume and surface quadrature.
- `cut_cells.py` is the entry point that a mesh uses.

Four files stand alone. `corners.py` finds the corners of a region in the plane.
`search_boxes.py` holds the boxes of a search by bisection, `locator.py` finds the element that
contains a point, and `cut_grid.py` clips a grid to the region for plotting.

Throughout, a box is axis-aligned, and `lo` and `hi` are its lowest and highest corners. A box is flat along an
axis if it has zero width there, as a face does. Coordinates are in the user's units unless they are called
reference coordinates, which map a box to [-1, 1] along each axis.
"""
