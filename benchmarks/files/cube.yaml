# A uniform source fills a cube. The solution is singular along the twelve edges.
domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
fields: [u]
equations:
  - -lap(u) = 1
conditions:
  - u = 0 on boundary
