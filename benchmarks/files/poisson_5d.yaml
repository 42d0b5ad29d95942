# This is the five-dimensional Poisson problem of the PINNacle benchmark (Hao and others, 2023).
dim: 5
domain: {x: [0, 1]}
fields: [u]
define:
  g: sum(sin(pi*x/2))
equations:
  - -lap(u) = pi^2/4*g
conditions:
  - u = g on boundary
exact: {u: g}
