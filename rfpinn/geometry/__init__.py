"""Where: shapes, membership, sampling and normals."""
