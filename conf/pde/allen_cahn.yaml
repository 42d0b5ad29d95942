# This is the stationary Allen-Cahn equation with a source term, from section 3.3 of Liao's paper.
domain: {x: [0, 1], y: [0, 1]}
fields: [u]
parameters: {a: 1, gamma: 1, m: 3}
define:
  g: sin(2*pi*a*x)*cos(2*pi*a*y)
  f: lap(g) + gamma*(g^m - g)
equations:
  - lap(u) + gamma*(u^m - u) = f
conditions:
  - u = g on boundary
exact: {u: g}
