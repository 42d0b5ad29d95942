"""Pictures of a solution: what to draw, on which slices, and how."""
