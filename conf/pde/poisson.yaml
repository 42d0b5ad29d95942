# This is the nonlinear Poisson equation in any dimension, from section 3.2 of Liao's paper.
dim: 2
domain: {x: [-1, 1]}
fields: [u]
define:
  g: exp(-mean(x))
  f: (2*g^2 - 3*g^3)/dim
equations:
  - -div((u^2 - u)*grad(u)) = f
conditions:
  - u = g on boundary
exact: {u: g}
