# The initial and boundary values disagree, so the solution is discontinuous at t = 0.
domain: {x: [0, 1], y: [0, 1], t: [0, 0.1]}
fields: [u]
equations:
  - u_t = lap(u)
conditions:
  - u = 1 at t = 0
  - u = 0 on boundary
