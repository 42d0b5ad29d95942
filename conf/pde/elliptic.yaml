# This is the nonlinear elliptic equation from section 3.1 of Liao's paper.
domain: {x: [0, 1], y: [0, 1]}
fields: [u]
define:
  g: sin(pi*x)*sin(pi*y) + 4*sin(4*pi*x)*sin(4*pi*y)
  f: -lap(g) + g^3
equations:
  - -lap(u) + u^3 = f
conditions:
  - u = 0 on boundary
exact: {u: g}
